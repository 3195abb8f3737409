"""Refer paths to the first symbol and the array's origin. They are fitted about the middle of both.

Second-order terms make the two differ. A term that is too weak to admit may still be there, so the difference
that it would make enters the covariance, weighted by its probability.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_vb.inference.factors.antenna_gain import AntennaGain
from unfolded_vb.inference.factors.second_order import SecondOrder
from unfolded_vb.inference.factors.squint import Squint, at_first_antenna, worth_of_squint
from unfolded_vb.inference.model.measurement import FIRST, Measurement, stand_still
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Posterior
from unfolded_vb.inference.model.significance import SIGNIFICANT_EVIDENCE
from unfolded_vb.inference.model.terms import (
    ACCELERATION,
    CURVATURE,
    DRIFT,
    JERK,
    MIGRATION,
    NEARNESS,
    TERMS,
    Patterns,
    on_antennas,
    over_time,
    wavefront,
)
from unfolded_vb.inference.uncertainty import inflation
from unfolded_vb.ofdm.geometry import DELAY, DOPPLER, HORIZONTAL
from unfolded_vb.ofdm.tensors import phasor, root, wrap
from unfolded_vb.sensing.offsets import SIGNIFICANT
from unfolded_vb.sensing.paths import FittedPaths

# A term is not looked for if it could add less than this share to any variance,
NEGLIGIBLE = 0.05
# nor if it would be worth so many nats that the search would have found it.
OBVIOUS = 150.0
# The step of a coefficient over which derivatives are taken.
NUDGE = 1e-5
# A parabola over a line has this many times the mean square of its variation.
PROJECTED = 9 / 4


def at_origin(paths: FittedPaths, q: Posterior, obs: Observation) -> FittedPaths:
    """`paths` are those of `q`, as if they had no second-order terms."""
    if not (obs.axes.origin.any() or obs.axes.array.indices[:, 0].any()):  # Algorithm 1 counts from there
        return paths
    paths, own = _with_squint(paths, q, obs), obs.remembered(Patterns.of)
    rate = own.stretch * wrap(paths.frequency[..., DOPPLER]) * paths.active  # of θ, by the Doppler shift
    wanted = own.large | q.factors.enabled(SecondOrder, obs)[:, None]
    start = obs.axes.origin[DOPPLER]
    wanted[:, MIGRATION] |= _matters(start * rate, paths, DELAY)
    wanted[:, ACCELERATION] |= _matters(2 * start * own.scale[ACCELERATION], paths, DOPPLER)
    if not wanted.any():
        return paths
    seen = Measurement.of(q, obs, wanted, q.remembered(inflation, obs))
    odds = _odds_of_migration(seen, rate / own.scale[MIGRATION], q.remembered(stand_still, obs))
    odds = odds.where(wanted[:, MIGRATION], -torch.inf)
    paths = _doubting(paths, start * rate * ~seen.admitted[..., MIGRATION].any(1, keepdim=True), odds)
    return (
        _with_terms(paths, q, obs, seen) if seen.admitted.any() or wanted[:, ACCELERATION:].any() else paths
    )


def _with_squint(paths: FittedPaths, q: Posterior, obs: Observation) -> FittedPaths:
    delay, phase = (x * paths.active for x in at_first_antenna(q, obs))
    known = q.factors.enabled(Squint, obs)
    odds = torch.where(known, torch.inf, -torch.inf).double()
    if (matters := _matters(delay, paths, DELAY) & (worth_of_squint(q, obs) < OBVIOUS) & ~known).any():
        odds = torch.where(matters, Squint.evidence(q, obs) / q.remembered(inflation, obs).amax(1), odds)
    sure = (odds > SIGNIFICANT_EVIDENCE)[:, None]
    frequency = paths.frequency + pad((delay * sure)[..., None], (0, 3))
    return _doubting(
        replace(paths, gain=paths.gain * phasor(phase * sure), frequency=frequency), delay * ~sure, odds
    )


def _matters(change: Tensor, paths: FittedPaths, axis: int) -> Tensor:
    """[frame], for a `change` [frame, path] of one phase step."""
    variance = paths.variance[..., axis]
    return ((change.square() > NEGLIGIBLE * variance) & (variance > 0)).any(1)


def _doubting(paths: FittedPaths, change: Tensor, odds: Tensor) -> FittedPaths:
    """Squint and migration have no parameter, so the `odds` [frame] of their `change` of θ start even."""
    steps = pad(change[..., None], (0, 3))
    added = torch.einsum("b,bla,bic->blaic", odds.sigmoid(), steps, steps)
    return replace(paths, covariance=paths.covariance + added)


def _odds_of_migration(seen: Measurement, implied: Tensor, static: Tensor) -> Tensor:
    """[frame], for the coefficients that the Doppler shifts imply.

    They count from those of the `static` paths, or else from their mean, since a CFO may or may not come with
    a drift of the clock.
    """
    information, drive = (x[..., MIGRATION] for x in seen.marginal)
    weights = torch.where(static.any(1, keepdim=True), static, information)
    implied = implied - (implied * weights).sum(1, True) / (weights.sum(1, True) + 1e-100)
    return (implied * (drive - information * implied / 2)).sum(1)


def _with_terms(paths: FittedPaths, q: Posterior, obs: Observation, seen: Measurement) -> FittedPaths:
    # A term that the paths lack is weak, so one step finds it.
    free, lacking = seen.admitted | (seen.terms != 0), seen.admitted & ~seen.terms.any(1, keepdim=True)
    step = seen.step(free) * lacking.flatten(1).any(1)[:, None, None]
    first, terms = step[..., :FIRST], seen.terms + step[..., FIRST:]
    covariance = _added_covariance(seen, free, _unseen(seen, free, q, obs)).view(*step.shape, *step.shape[1:])

    # The estimate, and for the derivatives the same with each term nudged: [frame, case, path, ·].
    eye = torch.eye(TERMS, dtype=terms.dtype, device=terms.device)
    nudged = terms[:, None] + NUDGE * pad(eye, (0, 0, 1, 0))[:, None]
    cases = _shift((q.paths.frequency + first[..., 2:])[:, None], nudged, terms != 0, obs)
    by_first = pad(eye[:4, :4], (2, 0, 0, 2)).expand(*terms.shape[:2], -1, -1)
    slopes = torch.cat([by_first, (cases[:, 1:] - cases[:, :1]).permute(0, 2, 3, 1) / NUDGE], 3)
    errors = torch.einsum("blax,blxiy,bicy->blaic", slopes, covariance, slopes)

    steps, distance, change = cases[:, 0].split([4, 1, 1], 2)
    shift, own = (first[..., 2:] + steps) * paths.active[..., None], errors.diagonal(dim1=1, dim2=3)
    variance = covariance[:, :, FIRST + CURVATURE, :, FIRST + CURVATURE].diagonal(dim1=1, dim2=2)
    shows = terms[..., CURVATURE] > SIGNIFICANT * root(variance)
    return replace(
        paths,
        gain=paths.gain * _gain(q, obs, terms, first, shift),
        frequency=paths.frequency + shift,
        covariance=paths.covariance + errors[:, :, :4, :, :4],
        distance=distance[..., 0].where(shows, torch.nan),
        distance_covariance=own[:, 4, HORIZONTAL:5].mT * shows[..., None],
        doppler_change=torch.stack([change[..., 0], own[:, 5, 5]], 2),
        trend=-torch.cat([steps[..., :1], change], 2) / obs.axes.origin[DOPPLER].clamp_min(1e-9),
    )


def _unseen(seen: Measurement, free: Tensor, q: Posterior, obs: Observation) -> Tensor:
    """[frame, path, term]: the mean square of what the `free` coefficients leave out."""
    information, drive = seen.marginal
    unseen = (1 + drive.square() / (1 + information)) / (1 + information) * (seen.measured & ~free)
    unseen[..., MIGRATION] = 0  # see `_odds_of_migration`
    # These are weaker than the terms that come with them.
    unseen[..., JERK] *= free[..., ACCELERATION]
    unseen[..., DRIFT:CURVATURE] *= free[..., :JERK].any(2, keepdim=True)
    if (antennas := q.factors.get(AntennaGain)) is not None:  # their errors may hold some curvature
        error = antennas.response(obs).angle().square().mean(1, keepdim=True) / obs.num_antennas[:, None]
        hidden = PROJECTED * error / seen.spread[..., FIRST + CURVATURE].square()
        unseen[..., CURVATURE] += hidden.clamp_max(1) * seen.measured[..., CURVATURE]
    return unseen


def _added_covariance(seen: Measurement, free: Tensor, unseen: Tensor) -> Tensor:
    """Beyond that of a first-order fit, whose parameters take up what they can of an `unseen` term."""
    fixed = seen.newton(free & False)[1]
    follows = torch.eye(fixed.shape[1], device=fixed.device) - fixed @ seen.hessian
    return seen.newton(free)[1] - fixed + (follows * pad(unseen, (FIRST, 0)).flatten(1)[:, None]) @ follows.mT


def _shift(frequency: Tensor, terms: Tensor, present: Tensor, obs: Observation) -> Tensor:
    """[..., 6]: what θ, φ, ω and ψ gain on the way to the origin, and the distance from there.

    What acceleration adds to φ comes last, since only a path that moves will get it.
    """
    own, array, geometry = obs.remembered(Patterns.of), obs.axes.array, obs.allocation.geometry
    rates, start = (terms * own.scale).unbind(-1), -obs.axes.origin[DOPPLER]
    migration, acceleration, jerk = rates[:DRIFT]
    # Doppler shifts are those at the carrier.
    carrier = geometry.num_subcarriers // 2 - obs.axes.origin[DELAY]
    stretch = own.stretch * present[:, None, :, MIGRATION]
    delay = start * (migration + stretch * start * (acceleration + jerk * start))
    doppler = (1 + stretch * carrier) * start * (2 * acceleration + 3 * jerk * start)
    steps, nearness = frequency[..., HORIZONTAL:], NEARNESS * rates[CURVATURE][..., None]
    drift = start * torch.stack(rates[DRIFT:CURVATURE], -1)
    towards = array.direction(steps + drift)[0]
    source = towards + nearness * geometry.positions(steps.device).mean(0)
    length = source.norm(dim=-1, keepdim=True)
    parallax = wrap(array.steps(source / length) - array.steps(towards)) * (array.spread > 0)
    distance = length / nearness.clamp_min(1e-4)
    return torch.cat(
        [torch.stack([delay, migration * carrier], -1), drift + parallax, distance, doppler[..., None]], -1
    )


def _gain(q: Posterior, obs: Observation, terms: Tensor, first: Tensor, shift: Tensor) -> Tensor:
    """The factor on each gain, such that the plane wave is right at subcarrier 0, symbol 0 and the origin."""
    own, frequency, (n, t) = obs.remembered(Patterns.of), q.paths.frequency, -obs.axes.origin
    places, (course, step) = obs.allocation.geometry.positions(terms.device), over_time(terms, t[None], obs)
    amplitude, curve = wavefront(frequency, terms, obs, -NEARNESS * places.mean(0)[None])
    drift = (terms * own.scale * t)[..., DRIFT:CURVATURE] * on_antennas(frequency, obs)[:, :, 1:3, 0]
    before, after = (
        obs.axes.array.direction(frequency[..., HORIZONTAL:] + x[..., -2:])[0] for x in (first, shift)
    )
    phase = (curve + course + n * step)[..., 0] + drift.sum(2) + first[..., 1] - obs.axes.turn(first[..., 2:])
    phase = phase + (after - before) @ places[0] * own.wavenumber * NEARNESS
    return amplitude[..., 0] * first[..., 0].exp() * phasor(phase)
