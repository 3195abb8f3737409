"""The expectations that the updates share.

No residual r^(ℓ) is ever formed on the whole grid. The grid enters through b̂ᴴy and (x̂ŝ)ᴴy, and the other
paths through Gram matrices. Second moments are exact: a path's own ⟨‖b‖²⟩ is M rather than ‖b̂‖², and other
paths are weighted by v = ⟨|x|²⟩ rather than |x̂|².

`rows` selects the paths that are being updated: one at a time in Algorithm 1, or all of them together.
"""

from dataclasses import replace

import torch
from torch import Tensor

from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Posterior, Response
from unfolded_vb.ofdm.geometry import DELAY, HORIZONTAL, VERTICAL
from unfolded_vb.ofdm.steering import superpose
from unfolded_vb.ofdm.tensors import squared_norm

ALL = slice(None)


def sent(q: Posterior) -> Tensor:
    """x̂ ĝ0 û0, [frame, subcarrier, symbol]: what multiplies the paths."""
    return q.symbols.mean * q.offsets.rotation


def crosstalk(q: Posterior, rows: slice = ALL, dense_weight: float = 1.0) -> Tensor:
    """b̂_ℓᴴ ĥ^(−ℓ), [frame, row, subcarrier, symbol]: all else that a path's beam picks up."""
    beams = q.beams
    coupling = _others(beams.array[:, rows].conj() @ beams.array.mT, rows) * _gain(q)[:, None]
    total = (coupling @ beams.waveform.flatten(2)).view_as(beams.output[:, rows])
    return total if q.dense is None else total.add(_leak(q, q.dense.mean, rows), alpha=dense_weight)


def beam_residual(q: Posterior, rows: slice = ALL) -> Tensor:
    """b̂_ℓᴴ ⟨x* ξ* r^(ℓ)⟩, [frame, row, subcarrier, symbol]."""
    heard = sent(q).conj_physical()[:, None] * q.beams.output[:, rows]
    return heard.addcmul_(q.symbols.power.to(heard.dtype)[:, None], crosstalk(q, rows), value=-1)


def gathered(q: Posterior, obs: Observation) -> Tensor:
    """(x̂ ξ ŝ_ℓ)ᴴy less the dense term's part in it, [frame, path, antenna]."""
    total = obs.correlate(q.beams.waveform, sent(q))
    if q.dense is None:
        return total
    return total - (q.beams.waveform * q.symbols.power[:, None]).flatten(2).conj() @ q.dense.mean.flatten(
        1, 2
    )


def overlap(q: Posterior, rows: slice = ALL) -> Tensor:
    """Σ_nk v ŝ_ℓ* ŝ_i for i ≠ ℓ, [frame, row, path]."""
    waveform = q.beams.waveform.flatten(2)
    weighted = waveform[:, rows].conj_physical().mul_(q.symbols.power.to(waveform.dtype).flatten(1)[:, None])
    return _others(weighted @ waveform.mT, rows)


def antenna_residual(q: Posterior, gathered: Tensor, overlap: Tensor, rows: slice = ALL) -> Tensor:
    """The paper's z_ℓ, [frame, row, antenna]."""
    return gathered[:, rows] - (overlap * _gain(q)[:, None]) @ q.beams.array


def evidence(q: Posterior, axis: int, residual: Tensor, rows: slice = ALL) -> Tensor:
    """The paper's η, [frame, row, index], of the factor along `axis`.

    `residual` is the antenna residual for the two spatial axes, and the beam residual for delay and Doppler.
    """
    beams = q.beams
    other = (beams.doppler, beams.delay, beams.up, beams.across)[axis][:, rows, None].conj_physical()
    if axis in (HORIZONTAL, VERTICAL):
        residual = residual.unflatten(2, (beams.up.shape[2], -1))
    total = other @ (residual.mT if axis in (DELAY, VERTICAL) else residual)
    return (2 * q.noise_precision[:, None] * q.paths.gain[:, rows].conj())[..., None] * total[:, :, 0]


def gain_system(q: Posterior, obs: Observation, overlap: Tensor, rows: slice = ALL) -> tuple[Tensor, Tensor]:
    """The precision γ̂G + diag β̂ [frame, row, row] and the drive γ̂t [frame, row] of the gains of `rows`.

    Their best means solve precision · α̂ = drive. For one row that is the paper's (γ̂S + β̂) α̂ = γ̂t.
    """
    beams, paths = q.beams, q.paths
    heard = sent(q).conj_physical()[:, None] * beams.output[:, rows]
    if q.dense is not None:
        heard = heard - q.symbols.power[:, None] * _leak(q, q.dense.mean, rows)
    per_symbol = (beams.delay[:, rows, None].conj_physical() @ heard)[:, :, 0].to(paths.gain.dtype)
    drive = (per_symbol * beams.doppler[:, rows].conj()).sum(2)
    gram = (overlap * (beams.array[:, rows].conj() @ beams.array.mT)).to(drive.dtype)
    inside = gram[:, :, rows]
    if inside.shape != gram.shape:
        drive = drive - (gram @ paths.gain[..., None] - inside @ paths.gain[:, rows, None])[..., 0]

    active, gamma = paths.active[:, rows], q.noise_precision[:, None]
    own = gamma * known_energy(q, obs)[:, None] + paths.gain_precision[:, rows]
    precision = gamma[..., None] * inside * (active[:, :, None] & active[:, None, :])
    return precision + torch.diag_embed(torch.where(active, own, 1.0)), gamma * drive * active


def known_energy(q: Posterior, obs: Observation) -> Tensor:
    """The paper's S = M Σ v, [frame]."""
    return obs.num_antennas * q.symbols.power.sum((1, 2), dtype=torch.float64)


def with_response(q: Posterior, obs: Observation) -> Posterior:
    """Bring `q.response` up to date after the paths or the dense term have changed."""
    conjugate, weights = q.beams.waveform.conj_physical(), _gain(q).conj_physical()[:, None]

    def over_paths(in_beam: Tensor) -> Tensor:
        return (weights @ (conjugate * in_beam).flatten(2)).view_as(obs.pilots)

    # Summing over the paths counts each pair of them twice, so a path with the dense term must be too.
    matched, others = over_paths(q.beams.output), crosstalk(q, dense_weight=2)
    own = obs.num_antennas * q.paths.power.sum(1)
    if q.dense is None:
        energy = over_paths(others).real + own.to(obs.power.dtype)[:, None, None]
    else:
        matched = matched + obs.match(q.dense.mean)
        energy = over_paths(others).real + squared_norm(q.dense.mean)
        energy = energy + (own + q.dense.variance).to(obs.power.dtype)[:, None, None]
    return replace(q, response=Response(matched, energy.clamp_min(0)))


def misfit(q: Posterior, obs: Observation) -> Tensor:
    """The paper's E_err = Σ ⟨‖y − x h‖²⟩, [frame], kept above the rounding error of its three terms."""
    cross = (sent(q).conj() * q.response.matched).real
    total = (obs.power - 2 * cross + q.symbols.power * q.response.energy).sum((1, 2), dtype=torch.float64)
    return torch.maximum(total, rounding_error(obs))


def rounding_error(obs: Observation) -> Tensor:
    """[frame]: the smallest energy that the grid's precision can tell from none."""
    return max(2 * torch.finfo(obs.power.dtype).eps, 1e-13) * obs.power.sum((1, 2)).double().clamp_min(1e-3)


def residual_modes(q: Posterior, obs: Observation, basis: Tensor, *, dense: bool = True) -> Tensor:
    """Σ_k basis* (x̂* ξ* y − v ĥ), [frame, subcarrier, mode, antenna], for `basis` [frame, mode, symbol].

    ĥ is the whole channel, or only the paths if `dense` is false.
    """
    beams, basis = q.beams, basis.to(obs.dtype).conj()
    total = obs.combine_symbols(basis[:, None] * sent(q).conj()[:, :, None])
    weights = basis[:, None] * q.symbols.power[:, :, None]
    fitted = (weights.flatten(1, 2) @ beams.doppler.mT).unflatten(1, weights.shape[1:3])
    fitted = fitted * (beams.delay * _gain(q)[..., None]).mT[:, :, None]
    total.flatten(1, 2).baddbmm_(fitted.flatten(1, 2), beams.array, alpha=-1)
    return total - weights @ q.dense.mean if dense and q.dense is not None else total


def channel(
    q: Posterior, obs: Observation, subcarriers: slice | Tensor = ALL, unit: Tensor | None = None
) -> Tensor:
    """ĥ with the offsets, [frame, subcarrier, symbol, antenna], on `subcarriers` and times `unit` [frame]."""
    scale = (torch.ones_like(obs.unit) if unit is None else unit).to(obs.power.dtype)[:, None, None]
    g0 = q.offsets.ramp[:, subcarriers] * scale
    u0 = q.offsets.turn
    g, u = q.beams.delay[..., subcarriers], q.beams.doppler * u0
    if q.offsets.per_symbol:
        total = superpose(_gain(q), g, u, q.beams.array) * g0[..., None]
    else:
        total = superpose(_gain(q), g * g0.mT, u, q.beams.array)
    return (
        total if q.dense is None else torch.addcmul(total, q.dense.mean[:, subcarriers], (g0 * u0)[..., None])
    )


def freedom(q: Posterior, obs: Observation) -> Tensor:
    """[frame]: the number of complex parameters that ĥ has."""
    count = q.paths.active.sum(1) * (1 + obs.spanned.sum(1) / 2)
    if q.offsets.per_symbol:
        count = count + q.offsets.mean.shape[1] - 1
    return count if q.dense is None else count + q.dense.freedom


def channel_variance(q: Posterior, obs: Observation) -> Tensor:
    """[frame]: the error variance of one value of ĥ, if each parameter takes its share of the noise."""
    return freedom(q, obs) / (q.noise_precision * known_energy(q, obs) * q.symbols.confidence).clamp_min(
        1e-30
    )


def _gain(q: Posterior) -> Tensor:
    return q.paths.gain.to(q.beams.array.dtype)


def _others(gram: Tensor, rows: slice) -> Tensor:
    """`gram` [frame, row, path] without each path's entry with itself."""
    return gram * ~torch.eye(gram.shape[2], dtype=torch.bool, device=gram.device)[rows]


def _leak(q: Posterior, dense: Tensor, rows: slice) -> Tensor:
    """b̂_ℓᴴ ĥ_dense, [frame, row, subcarrier, symbol]."""
    return (q.beams.array[:, rows].conj_physical() @ dense.flatten(1, 2).mT).unflatten(2, dense.shape[1:3])
