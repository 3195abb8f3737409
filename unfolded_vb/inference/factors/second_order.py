"""The paths' second-order terms, see `model/terms.py`. A frame has each only while its evidence lasts.

The coefficients are kept with the paths, and the beams follow them. Only a drift of direction cannot be split
into a waveform and a beam, so that is an addend.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from unfolded_vb.inference.factors.noise import with_noise
from unfolded_vb.inference.factors.paths import solve_gains, with_gains
from unfolded_vb.inference.factors.squint import power_series
from unfolded_vb.inference.model import expectations
from unfolded_vb.inference.model.factor import Addend
from unfolded_vb.inference.model.measurement import CAUTION, FIRST, Measurement
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Beams, Paths, Posterior, put
from unfolded_vb.inference.model.significance import SIGNIFICANT_EVIDENCE
from unfolded_vb.inference.model.sweep import Sweep
from unfolded_vb.inference.model.terms import CURVATURE, DRIFT, Patterns, on_antennas

# Far from its mode, or in a valley between two paths, a step can fail. These weights are tried in turn.
CAUTIONS = CAUTION, 1e-2, 1.0


@dataclass(frozen=True)
class SecondOrder(Addend):
    def refreshed(self, q: Posterior, obs: Observation) -> Self:
        drift = q.paths.terms[..., DRIFT:CURVATURE] * obs.remembered(Patterns.of).scale[DRIFT:CURVATURE]
        if not drift.any():
            return replace(self, mean=self.absent(obs).mean)
        slopes = on_antennas(q.paths.frequency, obs)[:, :, 1:3]
        rate, time = (drift[..., None] * slopes).sum(2), obs.axes.time
        reach = float((rate.abs().amax() * time.abs().amax()).detach())
        return replace(self, mean=power_series(q, q.paths.gain, time, rate, reach))


def with_second_order(q: Posterior, obs: Observation) -> Posterior:
    """With the terms that these frames have the evidence for."""
    new = _stepped(q, obs, torch.ones_like(q.diffuse))
    return q if new is q else with_noise(expectations.with_response(new, obs), obs)


def update_second_order(q: Posterior, obs: Observation, sweep: Sweep | None = None) -> Posterior:
    old = q.factors.get(SecondOrder)
    return q if old is None else _stepped(q, obs, old.enabled)


def _stepped(q: Posterior, obs: Observation, frames: Tensor) -> Posterior:
    """One Newton step on all coefficients of these `frames`, which the first-order parameters follow."""
    seen, old = Measurement.of(q, obs, frames[:, None]), q.factors.get(SecondOrder)
    kept = seen.admitted
    if old is None and not kept.any():
        return q
    paths, waiting = q.paths, frames
    # Giving up a term wins back its cost.
    slack = 4 * q.noise_precision * expectations.rounding_error(q, obs) + 1
    slack = slack if old is None else slack + old.cost * (paths.terms * ~kept).flatten(1).any(1)
    least = _with_best_gains(q, obs, paths)[1] - slack
    for caution in CAUTIONS:
        step = seen.step(kept, caution)
        new = replace(
            paths, frequency=paths.frequency + step[..., 2:FIRST], terms=paths.terms + step[..., FIRST:]
        )
        moved, worth = _with_best_gains(q, obs, new)
        if (better := waiting & (worth > least)).any():
            q, waiting = put(better, moved[better], q, obs), waiting & ~better
        if not waiting.any():
            break

    terms = q.paths.terms
    variance = (1 / (1 + seen.marginal[0])).where(terms != 0, 1.0)
    divergence = (terms.square() + variance - 1 - variance.log()).sum((1, 2)) / 2
    factor = replace(
        SecondOrder.absent(obs),
        enabled=terms.flatten(1).any(1),
        freedom=(1 - variance).sum((1, 2)) / 2,
        cost=divergence + SIGNIFICANT_EVIDENCE * terms.any(1).sum(1),
    )
    return q.including(factor.refreshed(q, obs))


def _with_best_gains(q: Posterior, obs: Observation, paths: Paths) -> tuple[Posterior, Tensor]:
    """Also the terms of the ELBO [frame] that hold the means of the gains and the coefficients."""
    if paths is not q.paths:
        q = replace(q, paths=paths, beams=Beams.of(paths, obs, q.factors.aperture))
    precision, drive = expectations.gain_system(q, obs, expectations.overlap(q))
    gain = solve_gains(precision, drive)
    worth = (gain.conj() * drive).real.sum(1) - paths.terms.square().sum((1, 2)) / 2
    return with_gains(q, obs, gain, precision), worth
