"""Dense multipath: the diffuse term beside the paths, which takes what they leave over."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Self

import torch
from torch import Tensor

from unfolded_vb.inference.diffuse.centre import prior_about
from unfolded_vb.inference.diffuse.filter import Filter, Measurements, analysed
from unfolded_vb.inference.diffuse.spectra import Prior, modes_of
from unfolded_vb.inference.diffuse.term import Term, axes_for
from unfolded_vb.inference.model import expectations
from unfolded_vb.inference.model.factor import Addend, disabled
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Posterior, on_frames
from unfolded_vb.inference.model.views import by_stream
from unfolded_vb.ofdm.geometry import DELAY, DOPPLER
from unfolded_vb.ofdm.tensors import abs2, apply

# A new term starts with the power of so many times the noise in one resolution cell, or with this share of
# all that is left if that is more. Its prior then takes so many rounds before it is judged.
FIRST_SNR, FIRST_SHARE, FIRST_ROUNDS = 30.0, 0.02, 8
# And so many in each layer after that, the last of them with so many steps of conjugate gradients.
ROUNDS, STEPS = 3, 2
# A path is clear of the clutter if it keeps more than this share of its energy: half a Doppler cell away.
CLEAR = 0.5


@dataclass(frozen=True)
class Dense(Addend):
    prior: Prior
    fresh: Tensor  # [frame]: it has not been fitted yet

    @classmethod
    def absent(cls, obs: Observation) -> Self:
        return obs.remembered(cls._absent)

    @classmethod
    def _absent(cls, obs: Observation) -> Self:
        mean = obs.pilots.new_zeros(()).expand(*obs.pilots.shape, obs.antennas.shape[1])
        prior = _prior(obs.unit.new_zeros(len(obs), 4), torch.ones_like(obs.unit), obs)
        return cls(*disabled(obs), mean, torch.zeros_like(obs.unit), prior, disabled(obs)[0])


def with_dense_enabled(q: Posterior, obs: Observation, frames: Tensor) -> Posterior:
    """Let the next update try a dense term in the `frames` [frame], centred on the strongest path."""
    frames = frames & ~q.factors.enabled(Dense, obs)
    if not frames.any():
        return q
    dense, centre = q.factors.get(Dense) or Dense.absent(obs), q.paths.strongest.clone()
    centre[:, DOPPLER] = q.paths.mean_doppler
    power = (FIRST_SNR / obs.num_samples).clamp_min(FIRST_SHARE) / q.noise_precision
    prior = _prior(centre, power, obs).where(frames, dense.prior)
    return q.including(
        replace(dense, enabled=dense.enabled | frames, prior=prior, fresh=dense.fresh | frames)
    )


def update_dense(q: Posterior, obs: Observation) -> Posterior:
    """Refit the dense term of the frames that have one. It goes where it has no evidence."""
    if (old := q.factors.get(Dense)) is None:
        return q
    q = on_frames(old.enabled & old.fresh, lambda q, obs: _refitted(q, obs, FIRST_ROUNDS), q, obs)
    return on_frames(old.enabled & ~old.fresh, lambda q, obs: _refitted(q, obs, ROUNDS), q, obs).in_use()


def _prior(centre: Tensor, power: Tensor, obs: Observation) -> Prior:
    geometry, power = obs.allocation.geometry, power.to(obs.power.dtype)[:, None]
    return prior_about(centre[:, None], power, axes_for(obs), geometry, obs.allocation.priors, cfo=True)


def _measurements(q: Posterior, obs: Observation, drive: Tensor) -> Measurements:
    band, weights = obs.allocation.hops, q.factors.aperture.weights(obs).to(obs.dtype)
    weights = weights if weights.ndim == 3 else weights.diag_embed()
    precision = q.noise_precision.to(obs.power.dtype)[:, None, None] * q.weight
    return Measurements(band.cut(precision[:, None]), band.cut(drive), weights[:, None])


def _refitted(q: Posterior, obs: Observation, rounds: int) -> Posterior:
    old, band = q.factors.get(Dense), obs.allocation.hops
    assert old is not None
    q, gamma = (
        replace(q, factors=q.factors.excluding(Dense)),
        q.noise_precision.to(obs.power.dtype)[:, None, None],
    )
    seen = _measurements(q, obs, by_stream(expectations.residual(q, obs, gamma), 1).contiguous())
    prior, before = old.prior, band.cut(by_stream(old.mean, 1))
    drive = seen.restated(before)
    for _ in range(rounds - 1):
        prior = Term.fit(prior, seen, drive, obs, 0, trim=True).next_prior(drive, obs)
    term = Term.fit(prior, seen, before, obs, STEPS, trim=True)
    prior = term.next_prior(drive, obs)

    freedom, cost = term.freedom[:, 0], term.cost[:, 0]
    mean = band.paste(term.mean)[:, 0].permute(0, 2, 3, 1).contiguous()
    mean = mean if obs.antennas.all() else apply(obs.antennas, mean)
    new = Dense(
        old.enabled,
        freedom,
        cost - freedom,
        mean,
        freedom / seen.precision.sum((1, 2, 3)),
        prior,
        ~old.enabled,
    )
    # The search has already paid for the choice of a prior, by the excess that it asked for.
    kept = term.gained[:, 0] > cost - term.prior.cost[:, 0]
    return q.including(new if kept.all() else new.where(kept, Dense.absent(obs)))


def share_left(q: Posterior, obs: Observation, course: Tensor | None = None) -> Tensor:
    """[frame, path]: the share of each path's SNR that is left once the dense term is integrated out.

    With a `course` [symbol], it is that of each path times the course.
    """
    if (dense := q.factors.get(Dense)) is None:
        return torch.ones_like(q.paths.gain_variance)
    waveform = q.beams.waveform if course is None else q.beams.waveform * course.to(obs.power.dtype)
    seen, axes = _measurements(q, obs, waveform[:, None]), enumerate(axes_for(obs))
    posterior = Filter([modes_of(dense.prior, index, axis, seen) for index, axis in axes], seen).trimmed()
    array, *others = posterior.listeners
    on_grid = abs2(analysed(seen.drive * seen.product, (None, *others)))[:, 0].flatten(2)
    taken = (abs2(q.beams.array @ array[:, 0].conj()) @ posterior.shrink[:, 0].flatten(2) * on_grid).sum(2)
    whole = torch.linalg.vecdot(q.beams.array @ seen.antennas[:, 0].mT, q.beams.array).real
    whole = whole * (abs2(seen.drive) * seen.product.real).sum((1, 3, 4))
    least = posterior.shrink.flatten(1).amin(1, keepdim=True)  # which rounding may pass
    return torch.where(
        dense.enabled[:, None], (1 - taken / whole.clamp_min(1e-30)).maximum(least), 1
    ).double()


def clutter(q: Posterior, obs: Observation) -> Tensor:
    """[frame, path]: the dense term's power in the cells around each path, over the noise there."""
    if (dense := q.factors.get(Dense)) is None:
        return torch.zeros_like(q.paths.gain_variance)
    paths, total = q.paths, torch.zeros_like(q.paths.gain_variance)

    def steering(axis: int, cells: int) -> tuple[Tensor, ...]:
        shift = cells * obs.cell * (torch.arange(4, device=total.device) == axis)
        return tuple(
            x.to(obs.dtype) for x in obs.axes.steering(paths.frequency + shift[:, None], paths.signature)
        )

    def on_array(cells: int) -> Tensor:
        g, u, _ = steering(DELAY, cells)
        return (g[..., None] * u[:, :, None] * q.weight[:, None]).flatten(
            2
        ).conj_physical() @ dense.mean.flatten(1, 2)

    level = on_array(0)
    for axis, cells in product(set(obs.shown) - {DOPPLER}, (-1, 1)):
        beams = q.factors.aperture.load(steering(axis, cells)[2])
        heard = torch.linalg.vecdot(beams, on_array(cells) if axis == DELAY else level)
        total = total + abs2(heard) * obs.spanned[:, axis, None]
    neighbours = 2 * obs.spanned[:, [0, 2, 3]].sum(1).clamp_min(1)
    scale = q.noise_precision / expectations.known_energy(q, obs).clamp_min(1e-30) / neighbours
    total, left = total * scale[:, None], q.remembered(share_left, obs)
    # A mover hears the sidelobes of static clutter, but those are fitted well and hardly disturb it.
    total = torch.where(left > CLEAR, total.minimum(1 / left - 1), total)
    # Where the term changes over time, it can also stand in for a change of a path's Doppler shift.
    return total.maximum(1 / share_left(q, obs, obs.axes.time) - 1) if DOPPLER in obs.shown else total
