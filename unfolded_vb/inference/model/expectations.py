"""The expectations that the updates share.

No residual r^(ℓ) is ever formed on the whole grid. The grid enters through b̂ᴴy and (x̂ŝ)ᴴy, and the other
paths through Gram matrices. Second moments are exact: a path's own ⟨‖b‖²⟩ is M rather than ‖b̂‖², and other
paths are weighted by v = ⟨|x|²⟩ rather than |x̂|².

The formulas are those of an ideal radio. A real one's factors enter through `q.sent`, `q.weight`, the
`Aperture` and the addend, so that every product over the antennas is taken under the noise's precision.

`rows` selects the paths that are being updated: one at a time in Algorithm 1, or all of them together.
"""

from dataclasses import replace

import torch
from torch import Tensor

from unfolded_vb.inference.model.factor import Addend, ArrayGain, Factor, Whitening
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Beams, Paths, Posterior, Response, Symbols
from unfolded_vb.ofdm.tensors import abs2, apply, blank, dot, times

ALL = slice(None)


def crosstalk(
    q: Posterior, rows: slice = ALL, addend_weight: float = 1.0, spared: Tensor | None = None
) -> Tensor:
    """b̂_ℓᴴ ĥ^(−ℓ), [frame, row, subcarrier, symbol]: all else that a path's beam picks up.

    The paths that are `spared` [frame, row, path] count as its own.
    """
    beams, addend = q.beams, q.factors.addend
    coupling = _others(beams.loaded[:, rows].conj() @ beams.array.mT, rows) * _gain(q)[:, None]
    coupling = coupling if spared is None else coupling * ~spared
    total = (coupling @ beams.waveform.flatten(2)).view_as(beams.output[:, rows])
    return total if addend is None else total.add(_leak(q, addend, rows), alpha=addend_weight)


def beam_residual(q: Posterior, rows: slice = ALL, spared: Tensor | None = None) -> Tensor:
    """b̂_ℓᴴ ⟨x* ξ* r^(ℓ)⟩, [frame, row, subcarrier, symbol]."""
    heard = q.sent.conj_physical()[:, None] * q.beams.output[:, rows]
    return heard.addcmul_(q.weight.to(heard.dtype)[:, None], crosstalk(q, rows, spared=spared), value=-1)


def gathered(q: Posterior, obs: Observation, waveforms: Tensor | None = None) -> Tensor:
    """(x̂ ξ ŝ_ℓ)ᴴy less the addend's part in it, [frame, path, antenna]; or that of other `waveforms`."""
    waveforms = q.beams.waveform if waveforms is None else waveforms
    aperture, addend = q.factors.aperture, q.factors.addend
    total = aperture.hear(obs.correlate(waveforms, q.sent))
    if addend is None:
        return total
    return total - aperture.load((waveforms * q.weight[:, None]).flatten(2).conj() @ addend.flatten(1, 2))


def unexplained(q: Posterior, obs: Observation, waveforms: Tensor) -> Tensor:
    """What is `gathered` by the `waveforms`, less all paths' part in it."""
    return gathered(q, obs, waveforms) - (overlap_of(q, waveforms) * _gain(q)[:, None]) @ q.beams.loaded


def overlap(q: Posterior, rows: slice = ALL) -> Tensor:
    """Σ_nk v ŝ_ℓ* ŝ_i for i ≠ ℓ, [frame, row, path]."""
    return _others(overlap_of(q, q.beams.waveform[:, rows]), rows)


def overlap_of(q: Posterior, waveforms: Tensor) -> Tensor:
    """Σ_nk v w* ŝ_i, [frame, waveform, path], for `waveforms` [frame, waveform, subcarrier, symbol]."""
    weighted = waveforms.flatten(2).conj_physical().mul_(q.weight.to(waveforms.dtype).flatten(1)[:, None])
    return weighted @ q.beams.waveform.flatten(2).mT


def antenna_residual(
    q: Posterior, obs: Observation, gathered: Tensor, overlap: Tensor, rows: slice = ALL
) -> Tensor:
    """The paper's z_ℓ, [frame, row, antenna]."""
    beams, aperture = q.beams, q.factors.aperture
    total = gathered[:, rows] - (overlap * _gain(q)[:, None]) @ beams.loaded
    if not aperture.coupled:
        return total
    # Where the noise couples the antennas, a path's own energy depends on its direction.
    coupled = (beams.loaded - apply(aperture.diagonal(obs), beams.array))[:, rows]
    return total - (q.weight.sum((1, 2))[:, None] * _gain(q)[:, rows])[..., None] * coupled


def gain_system(q: Posterior, obs: Observation, overlap: Tensor, rows: slice = ALL) -> tuple[Tensor, Tensor]:
    """The precision γ̂G + diag β̂ [frame, row, row] and the drive γ̂t [frame, row] of the gains of `rows`.

    Their best means solve precision · α̂ = drive. For one row that is the paper's (γ̂S + β̂) α̂ = γ̂t.
    """
    beams, paths = q.beams, q.paths
    heard = q.sent.conj_physical()[:, None] * beams.output[:, rows]
    if (addend := q.factors.addend) is not None:
        heard = heard - q.weight[:, None] * _leak(q, addend, rows)
    drive = heard.mul_(beams.conjugate[:, rows]).flatten(2).sum(2).to(paths.gain.dtype)
    gram = (overlap * (beams.loaded[:, rows].conj() @ beams.array.mT)).to(drive.dtype)
    inside = gram[:, :, rows]
    if inside.shape != gram.shape:
        drive = drive - (gram @ paths.gain[..., None] - inside @ paths.gain[:, rows, None])[..., 0]

    active, gamma = paths.active[:, rows], q.noise_precision[:, None]
    energy = q.weight.sum((1, 2), dtype=torch.float64)[:, None] * beams.energy[:, rows]
    own = gamma * energy + obs.num_groups * paths.gain_precision[:, rows]
    precision = gamma[..., None] * inside * (active[:, :, None] & active[:, None, :])
    return precision + torch.diag_embed(torch.where(active, own, 1.0)), gamma * drive * active


def known_energy(q: Posterior, obs: Observation) -> Tensor:
    """The paper's S = M Σ v, [frame]."""
    return q.factors.aperture.diagonal(obs).sum(1) * q.weight.sum((1, 2), dtype=torch.float64)


def with_paths(q: Posterior, obs: Observation, paths: Paths) -> Posterior:
    """Replace the paths, and all that follows from them."""
    q = replace(q, paths=paths, beams=Beams.of(paths, obs, q.factors.aperture))
    for factor in q.factors.all(Factor):
        q = q.including(factor.refreshed(q, obs))
    return with_response(q, obs)


def carried(q: Posterior, obs: Observation) -> Posterior:
    """The same paths, offsets and noise, on the elements and pilots of `obs`."""
    return with_paths(
        replace(q, symbols=Symbols.known(obs), offsets=q.offsets.at(q.offsets.mean, obs)), obs, q.paths
    )


def with_response(q: Posterior, obs: Observation) -> Posterior:
    """Bring `q.response` up to date after the paths or the addend have changed."""
    conjugate, weights = q.beams.conjugate, _gain(q).conj_physical()[:, None]

    def over_paths(in_beam: Tensor) -> Tensor:
        return (weights @ (conjugate * in_beam).flatten(2)).view_as(obs.pilots)

    # Summing over the paths counts each pair of them twice, so a path with the addend must be too.
    matched, energy = over_paths(q.beams.output), over_paths(crosstalk(q, addend_weight=2)).real
    own = (q.beams.energy * q.paths.power).sum(1)
    if (addend := q.factors.addend) is not None:
        aperture = q.factors.aperture
        matched = matched + obs.match(aperture.beam(addend))
        energy = energy + dot(addend, aperture.load(addend)).real
        own = own + sum(x.variance for x in q.factors.all(Addend))
    return replace(q, response=Response(matched, (energy + own.to(energy.dtype)[:, None, None]).clamp_min(0)))


def received(q: Posterior, obs: Observation) -> Tensor:
    """‖y‖², [frame, subcarrier, symbol], under the noise's weights."""
    noise = q.factors.get(Whitening)
    return times(obs.power if noise is None else noise.received * obs.allocation.used, q.factors.weight)


def element_misfit(q: Posterior, obs: Observation) -> Tensor:
    """⟨‖y − x h‖²⟩, [frame, subcarrier, symbol]."""
    return received(q, obs) - 2 * (q.sent.conj() * q.response.matched).real + q.weight * q.response.energy


def misfit(q: Posterior, obs: Observation) -> Tensor:
    """The paper's E_err = Σ ⟨‖y − x h‖²⟩, [frame], kept above the rounding error of its three terms."""
    return torch.maximum(element_misfit(q, obs).sum((1, 2), dtype=torch.float64), rounding_error(q, obs))


def rounding_error(q: Posterior, obs: Observation) -> Tensor:
    """[frame]: the smallest energy that the grid's precision can tell from none."""
    total = received(q, obs).sum((1, 2)).double()
    least = 1e-3 if q.factors.weight is None and q.factors.aperture.gram is None else 1e-12
    return max(2 * torch.finfo(obs.power.dtype).eps, 1e-13) * total.clamp_min(least)


def residual_modes(q: Posterior, obs: Observation, basis: Tensor, symbols: slice = ALL) -> Tensor:
    """Σ_k basis* (x̂* ξ* y − v ĥ), [frame, subcarrier, mode, antenna], for `basis` [frame, mode, symbol]."""
    beams, basis, aperture = q.beams, basis.to(obs.dtype).conj(), q.factors.aperture
    total = aperture.hear(obs.combine_symbols(basis[:, None] * q.sent.conj()[:, :, None, symbols], symbols))
    weights = basis[:, None] * q.weight[:, :, None, symbols]
    fitted = weights @ beams.waveform[..., symbols].permute(0, 2, 3, 1)
    total.flatten(1, 2).baddbmm_(fitted.flatten(1, 2), _gain(q)[..., None] * beams.loaded, alpha=-1)
    return (
        total
        if q.factors.addend is None
        else total - aperture.load(weights @ q.factors.addend[:, :, symbols])
    )


def residual(q: Posterior, obs: Observation, scale: Tensor) -> Tensor:
    """What the grid measures of a further addend, times the `weight` and a `scale` [frame, 1, 1]."""
    fitted = superposed(_gain(q), q.beams.waveform, q.beams.array)
    fitted = fitted if q.factors.addend is None else fitted + q.factors.addend
    sent = q.sent.conj() * (scale * obs.grid_scale.to(scale.dtype)[:, None, None])
    heard = obs.grid if (antennas := q.factors.get(ArrayGain)) is None else apply(1 / antennas.mean, obs.grid)
    return (fitted * (-scale * q.weight).to(obs.dtype)[..., None]).addcmul_(heard, sent[..., None])


def channel(
    q: Posterior, obs: Observation, subcarriers: slice | Tensor = ALL, unit: Tensor | None = None
) -> Tensor:
    """All that multiplies x, [frame, subcarrier, symbol, antenna], on `subcarriers`, times `unit` [frame]."""
    scale = (torch.ones_like(obs.unit) if unit is None else unit).to(obs.power.dtype)[:, None, None]
    rotation, factors = q.offsets.rotation[:, subcarriers] * scale, q.factors
    total = superposed(_gain(q), q.beams.waveform[:, :, subcarriers] * rotation[:, None], q.beams.array)
    if factors.addend is not None:
        total = torch.addcmul(total, factors.addend[:, subcarriers], rotation[..., None])
    if factors.gain is not None:
        total = total * factors.gain.expand_as(obs.pilots)[:, subcarriers, :, None]
    antennas = factors.get(ArrayGain)
    return total if antennas is None else apply(antennas.mean, total)


def superposed(gain: Tensor, waveform: Tensor, array: Tensor) -> Tensor:
    """Σ_ℓ α_ℓ s_ℓ b_ℓ, [frame, subcarrier, symbol, antenna]."""
    total = blank(array, len(array), waveform[0, 0].numel(), array.shape[2])
    total.baddbmm_(waveform.flatten(2).mT, gain[..., None] * array, beta=0)
    return total.unflatten(1, waveform.shape[2:])


def freedom(q: Posterior, obs: Observation) -> Tensor:
    """[frame]: the number of complex parameters that ĥ has."""
    own = q.paths.active.sum(1) * (obs.num_groups[:, 0] + obs.spanned.sum(1) / 2)
    return own + sum(factor.freedom for factor in q.factors.all(Factor))


def channel_variance(q: Posterior, obs: Observation) -> Tensor:
    """[frame]: the error variance of one value of ĥ, if each parameter takes its share of the noise."""
    known = times(abs2(q.symbols.mean), q.factors.weight).sum((1, 2), dtype=torch.float64)
    return freedom(q, obs) / (q.noise_precision * obs.num_antennas * known).clamp_min(1e-30)


def _gain(q: Posterior) -> Tensor:
    return q.paths.gain.to(q.beams.array.dtype)


def _others(gram: Tensor, rows: slice) -> Tensor:
    """`gram` [frame, row, path] without each path's entry with itself."""
    return gram * ~torch.eye(gram.shape[2], dtype=torch.bool, device=gram.device)[rows]


def _leak(q: Posterior, addend: Tensor, rows: slice) -> Tensor:
    """b̂_ℓᴴ times the `addend`, [frame, row, subcarrier, symbol]."""
    return (q.beams.loaded[:, rows].conj_physical() @ addend.flatten(1, 2).mT).unflatten(2, addend.shape[1:3])
