"""The noise floor of a spectrum of the residual, and whether diffuse power stands above it."""

import math

import torch
from torch import Tensor

from unfolded_vb.inference.model import expectations
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Posterior
from unfolded_vb.inference.model.significance import FALSE_ALARM_RATE, exceeds_noise, surprise
from unfolded_vb.inference.search.cube import Cube
from unfolded_vb.ofdm.geometry import DELAY
from unfolded_vb.ofdm.tensors import abs2, squared_norm, wrap

# A beam needs this many cells to have a noise floor of its own.
CELLS_FOR_FLOOR = 32
# The test of sphericity looks at about so many samples. For white noise its statistic has a deviation of √2.
SPHERICITY_SAMPLES, SPHERICITY_LEVEL = 512, 6.0


def log_bias(obs: Observation) -> Tensor:
    """[frame, 1]: ln of the mean over the geometric mean, of noise power that is summed over the groups."""
    return obs.num_groups.log() - obs.num_groups.digamma()


def noise_floor(power: Tensor, clear: Tensor, q: Posterior, obs: Observation) -> Tensor:
    """The mean noise power [frame, beam] of a cell, from the geometric mean, which peaks hardly move.

    Wrong symbols and leakage between subcarriers arrive from where the signal does, so a beam whose own floor
    is clearly higher than the common one keeps it. Only the `clear` [frame, Doppler] rows count.
    """
    # What rounding and an imperfect fit leave of the signal is not noise, yet no path either.
    least = expectations.rounding_error(q, obs) * abs2(obs.pilots).amax((1, 2)).clamp_min(1e-30) * 4
    logs = [(one + floor).log_().mean(2) for one, floor in zip(power, least.to(power.dtype), strict=True)]
    rows = clear.double() / clear.sum(1, keepdim=True).clamp_min(1)
    per_beam = (rows[:, None] @ torch.stack(logs).double())[:, 0] + log_bias(obs)
    # The paths have fitted some noise, and the holes that they leave weigh about double in the logarithm.
    fitted = q.paths.active.sum(1, keepdim=True) * (
        1 + obs.spanned.sum(1, keepdim=True) / (2 * obs.num_groups)
    )
    per_beam = per_beam + (2 * fitted / power[0].numel()).clamp_max(1)
    common, cells = per_beam.mean(1, keepdim=True), power[0, :, 0].numel()
    if cells < CELLS_FOR_FLOOR:
        return common.exp().expand_as(per_beam)
    return torch.maximum(per_beam - 2 / math.sqrt(cells), common).exp()


@torch.no_grad()
def is_diffuse(
    ratio: Tensor, delay: Tensor, cell: Tensor, cube: Cube, q: Posterior, obs: Observation
) -> Tensor:
    """Whether all beams together exceed the noise: at one delay, over a run of them, or around the paths."""
    profile, beams = ratio.mean(2), cube.scan.freedom  # [frame, Doppler, delay]
    theta = (q.paths.frequency[..., DELAY] - cube.centre[:, None, DELAY])[..., None]
    around = ((wrap(delay[:, None] - theta).abs() <= cell[DELAY]) & q.paths.active[..., None]).any(1)
    found = exceeds_noise((profile[:, 0] * around).sum(1) * beams, around.sum(1) * beams, q, obs)
    level = math.log(2 * profile[0].numel() / FALSE_ALARM_RATE)
    for run in (1, min(8, profile.shape[2])):
        wrapped = torch.cat([profile, profile[..., : run - 1]], 2)
        found |= surprise(wrapped.unfold(2, run, 1).mean(3).amax((1, 2)), run * beams) > level
    return found


@torch.no_grad()
def is_coloured(cube: Cube, obs: Observation) -> Tensor:
    """[frame]: whether the residual is uneven or correlated over the antennas: a test of sphericity."""
    values = cube.values.flatten(1, 2)[:, :: max(cube.weight[0].numel() // SPHERICITY_SAMPLES, 1) | 1]
    covariance, norms = values.mH @ values, squared_norm(values).double()
    # The products of different samples alone, whose mean for white noise is known whatever their powers.
    pairs = (norms.sum(1).square() - norms.square().sum(1)).clamp_min(1e-300)
    alike = (squared_norm(covariance.flatten(1)) - norms.square().sum(1)) / pairs * obs.num_antennas - 1
    samples = norms.sum(1).square() / norms.square().sum(1).clamp_min(1e-300)
    return (alike * samples > SPHERICITY_LEVEL) & (obs.num_antennas > 1)
