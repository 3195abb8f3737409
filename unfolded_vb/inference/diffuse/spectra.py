"""The diffuse term's prior, and how a frame's evidence shapes it.

    spectrum = (mixture of profiles) · exp(detail),      detail ~ N(0, spread) in each resolution cell

The profiles are weighed by their exact evidence, given the other two axes. That is all that a small frame can
tell. The detail follows MacKay's fixed point, and finds the clusters that a large frame resolves.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded_vb.inference.diffuse.axes import Axis
from unfolded_vb.inference.diffuse.filter import Filter, Measurements, Modes, analysed, scaled
from unfolded_vb.inference.model.learnt import LearntPriors
from unfolded_vb.ofdm.tensors import Batched, abs2, diagonalised

# So many of the strongest modes of the array, delay and time judge the profiles of the other axes.
JUDGES = (4, 4, 2)
# All axes move at once, so each takes only this share of its new evidence.
DAMPING = 0.7
# What the term cannot hold would drive its power up without end. It stops at this multiple of the
# channel's, and the detail at this factor on a spectrum's sum.
MOST_POWER, MOST_SUM = 16.0, 16.0
# Where each axis lies among those of the coefficients.
PLACES = (2, 4, 3)
# The variance of the detail is this for each direction of an axis, and at most that. The finer the
# resolution, the fewer rays share a cell, and the more the cells' powers differ.
SPREAD, MOST_SPREAD = 0.1, 8.0
# The detail, and the weights of profiles against the best one, stay within so many nats.
MOST_NATS = 20.0


@dataclass(frozen=True)
class Spectrum(Batched):
    """Along one axis, [frame, stream, ...]."""

    steering: Tensor  # [index]: the plane wave at the term's centre
    log_prior: Tensor  # [profile], normalised
    evidence: Tensor  # [profile], counted from the best
    powers: Tensor  # [cell]

    def profile(self, axis: Axis, tail: Tensor) -> Tensor:
        """The mixture [cell], of sum 1. A share `tail` of each profile is spread wider."""
        odds = self.log_prior + self.evidence
        weights = (odds - odds.amax(2, keepdim=True)).clamp_min(-MOST_NATS).softmax(2)
        return torch.lerp(weights @ axis.profiles, weights @ axis.tails, tail)

    @property
    def surprise(self) -> Tensor:
        """−ln p(y) under the prior, over that under the best profile."""
        return -(self.log_prior + self.evidence).logsumexp(2)


@dataclass(frozen=True)
class Prior(Batched):
    spectra: tuple[Spectrum, ...]  # over the array, delay and time
    power: Tensor  # [frame, stream]
    cost: Tensor  # [frame, stream]: the nats that were spent on shaping it


def modes_of(prior: Prior, index: int, axis: Axis, seen: Measurements) -> Modes:
    spectrum = prior.spectra[index]
    powers = spectrum.powers if index else spectrum.powers * prior.power[..., None]
    return Modes.of(
        axis, powers, spectrum.steering, seen.gram(index, axis.basis[None], spectrum.steering)[:, :, 0]
    )


def improved(
    prior: Prior, axes: Sequence[Axis], old: Filter, mean: Tensor, drive: Tensor, learnt: LearntPriors
) -> Prior:
    """One step on every axis, from the coefficients `mean` that the `old` filter found, and their `drive`."""
    fitted, energy, seen = 1 - old.shrink, abs2(mean), old.seen
    weight = seen.marginals[0].sum(2) * seen.antennas.diagonal(0, 2, 3).real.sum(2)
    heard = (energy * old.snr + fitted).sum((2, 3, 4)) / weight.clamp_min(1e-30)
    # One pseudo-observation keeps the power where it is in a frame that says nothing.
    growth = (energy.sum((2, 3, 4)) + 1) / (fitted.sum((2, 3, 4)) + 1)
    total = math.prod((x.powers.sum(2) for x in prior.spectra), start=prior.power)
    growth = growth.minimum((MOST_POWER * heard / total).clamp_min(1 / MOST_POWER))
    spectra, cost, tail = [], torch.zeros_like(growth), learnt.tail().to(growth.dtype)
    for index, (spectrum, axis) in enumerate(zip(prior.spectra, axes, strict=True)):
        if len(axis.positions) > 1:
            if len(axis.profiles) > 1:
                evidence = torch.lerp(spectrum.evidence, _evidence(index, axis, prior, old, drive), DAMPING)
                spectrum = replace(spectrum, evidence=evidence - evidence.amax(2, keepdim=True))
            place, profile = PLACES[index], spectrum.profile(axis, tail)
            own = mean.movedim(place, 2).flatten(3), fitted.movedim(place, 2).flatten(3)
            cells = torch.cat(
                [spectrum.powers[:, :, None], profile[:, :, None], _by_cell(old.modes[index], *own)], 2
            )
            pooled = cells @ axis.near
            detail, spent = _detail(pooled, growth, axis)
            if learnt.spectra is not None:
                detail = detail + learnt.spectra[index](_cues(cells, pooled, detail, growth), axis.near)
            powers = profile * detail.exp()
            powers = powers / (powers.sum(2, keepdim=True) / MOST_SUM).clamp_min(1)
            spectrum, cost = replace(spectrum, powers=powers), cost + spent + spectrum.surprise
        spectra.append(spectrum)
    return Prior(tuple(spectra), prior.power * growth, cost)


def _evidence(index: int, axis: Axis, prior: Prior, old: Filter, drive: Tensor) -> Tensor:
    """Of each profile along one axis, given the strongest modes of the other two."""
    seen, steering = old.seen, prior.spectra[index].steering[..., axis.judged, None]
    columns = [None if i == index else x[..., -JUDGES[i] :] for i, x in enumerate(old.listeners)]
    if index:
        heard = analysed(drive[..., axis.judged, :] if index == 1 else drive[..., axis.judged], columns)
    else:  # the noise couples the antennas that are judged to all others
        heard = analysed(drive, [seen.antennas[..., axis.judged], *columns[1:]])
    heard = heard.movedim(PLACES[index], 2).flatten(3) * steering.conj()
    first, second = (old.modes[i].snr[..., -JUDGES[i] :] for i in (0, 2, 1) if i != index)
    others = (first[..., None] * second[:, :, None]).flatten(2)
    power = prior.spectra[index].powers.sum(2, keepdim=True) * (1 if index else prior.power[..., None])

    snr, rotation = diagonalised(seen.gram(index, axis.roots, prior.spectra[index].steering, axis.judged))
    shifted = (heard[:, :, None, :, None] * axis.turns[..., None]).flatten(4)
    heard = ((axis.roots @ rotation).mH @ shifted).unflatten(4, (axis.shifts.shape[1], -1))
    snr = snr[..., None] * (power * others)[:, :, None, None]
    fit = (abs2(heard) / (1 + snr[..., None, :])).sum((3, 5))
    return (power[..., None] * fit - snr.log1p().sum((3, 4))[..., None]).flatten(2)


def _by_cell(modes: Modes, mean: Tensor, fitted: Tensor) -> Tensor:
    """[frame, stream, 3, cell]: each cell's energy over its prior power, its degrees of freedom, and the
    Fisher information on its log power.

    Args:
        mean: [frame, stream, mode, any], the coefficients.
        fitted: likewise, their degrees of freedom.
    """
    share = torch.linalg.solve_triangular(modes.root, modes.atoms, upper=False)
    rotation = modes.rotation.to(mean.dtype)
    turned, sums = rotation @ mean, torch.stack([fitted.sum(3), fitted.square().sum(3)], 2)
    forms = scaled(rotation[:, :, None], sums[:, :, :, None]) @ rotation.mH[:, :, None]
    forms = torch.cat([(turned @ turned.mH)[:, :, None], forms], 2)
    forms = forms if share.is_complex() else forms.real
    share = share.to(forms.dtype)
    pushed = (forms.flatten(2, 3) @ share).unflatten(2, (3, -1))
    return (share.conj()[:, :, None] * pushed).sum(3).real.clamp_min(1e-12)


def _detail(pooled: Tensor, growth: Tensor, axis: Axis) -> tuple[Tensor, Tensor]:
    """A Newton step towards energy − freedom = detail / spread, and the nats that the detail costs."""
    powers, profile, energy, freedom, information = pooled.unbind(2)
    energy, stiffness = energy / growth[..., None], 1 / min(SPREAD * len(axis.atoms), MOST_SPREAD)
    # With this curvature a well measured cell takes about MacKay's step, and no cell gains over three nats.
    curvature = information * (1 + (energy / freedom).sqrt()).square() / 4 + (energy - freedom).relu() / 3
    detail = (curvature * (powers / profile).log() + energy - freedom) / (curvature + stiffness)
    # Laplace's term, and as much again for the prior at a typical detail.
    return detail.clamp(-MOST_NATS, MOST_NATS), ((information / stiffness).log1p() / axis.near.sum(0)).sum(2)


def _cues(cells: Tensor, pooled: Tensor, detail: Tensor, growth: Tensor) -> Tensor:
    """[frame, stream, cell, cue]: logarithms that do not depend on the channel's power."""
    powers, profile, energy, freedom, information = (cells + 1e-12).log().unbind(2)
    _, _, near_energy, near_freedom, _ = (pooled + 1e-12).log().unbind(2)
    excess, oversampling = growth.log()[..., None], pooled[:, :, 1].sum(2, keepdim=True).log()
    cues = (
        detail,
        powers - profile,
        profile - profile.amax(2, keepdim=True),
        4 * (energy - freedom - excess),
        4 * (near_energy - near_freedom - excess),
        near_freedom,
        information - freedom,
        oversampling.expand_as(detail),
    )
    return torch.stack(cues, 3)
