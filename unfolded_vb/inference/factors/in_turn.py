"""The paths as Algorithm 1 updates them: one after another."""

from dataclasses import replace

from unfolded_vb.inference.factors.paths import (
    retune,
    steer,
    update_frequency,
    update_gain_precisions,
    update_gains,
)
from unfolded_vb.inference.model import expectations
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Beams, Posterior
from unfolded_vb.inference.model.sweep import Sweep
from unfolded_vb.ofdm.geometry import DELAY, DOPPLER, HORIZONTAL, VERTICAL


def update_paths_in_turn(q: Posterior, obs: Observation, sweep: Sweep) -> Posterior:
    """Algorithm 1: for one path after another, ω, ψ, θ, φ, α and β."""
    steps, search = sweep.steps, sweep.mode_search
    gathered = expectations.gathered(q, obs)  # a path's own row holds until its turn
    for path in range(q.paths.gain.shape[1]):
        row = slice(path, path + 1)
        residual = expectations.antenna_residual(q, obs, gathered, expectations.overlap(q, row), row)
        for axis in (HORIZONTAL, VERTICAL):
            q = update_frequency(q, obs, axis, residual, row, search, steps.frequency[:, row, axis])
        q = steer(q, obs, row)
        residual = expectations.beam_residual(q, row)
        for axis in (DELAY, DOPPLER):
            q = update_frequency(q, obs, axis, residual, row, search, steps.frequency[:, row, axis])
        q = update_gains(retune(q, obs, row), obs, row, steps.gain[:, row])
        q = update_gain_precisions(q, obs, sweep.gain_prior, row)
    return q


def stretch_sweep(q: Posterior, obs: Observation, sweep: Sweep) -> Posterior:
    """Carry offsets, phase steps and gains on together in the direction of this sweep's move.

    Close paths, and a gain and its phase steps, zigzag along a valley that no single factor can follow.
    """
    if sweep.length is None:
        return q
    before, more = sweep.start, sweep.length - 1
    move = q.paths.frequency - before.paths.frequency
    # A path that jumped to another lobe has no direction.
    onward = more * (move.abs() <= obs.cell[:, None] / 4).all(2)
    paths = replace(
        q.paths,
        frequency=q.paths.frequency + onward[..., None] * move,
        gain=q.paths.gain + onward * (q.paths.gain - before.paths.gain),
    )
    offsets = q.offsets.at(q.offsets.mean + more[..., None] * (q.offsets.mean - before.offsets.mean), obs)
    return replace(q, paths=paths, offsets=offsets, beams=Beams.of(paths, obs, q.factors.aperture))
