"""Choose, from the data, among the timing offsets and CFOs that fit a stream's pilots equally.

An alias turns the channel by a phase on each element. A linear equaliser does not mind that in the other
streams, so each stream is judged by itself: by how well its equalised data lies on its constellation.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from unfolded_vb.inference.model.significance import SIGNIFICANT_EVIDENCE
from unfolded_vb.inference.streams.model import Channels, Mixture, Symbols
from unfolded_vb.inference.streams.noise import Noise
from unfolded_vb.inference.streams.symbols import equalised
from unfolded_vb.ofdm.geometry import Geometry
from unfolded_vb.ofdm.lattice import Lattice
from unfolded_vb.ofdm.tensors import phasor
from unfolded_vb.sensing.estimate import Estimate

# In cycles per subcarrier or symbol. Twice as far, a shift only turns QAM onto itself.
REACH = 1 / 8
# One symbol of pilots leaves every CFO open, and so many are tried in each resolution cell.
PER_CELL = 8
# An alias keeps this share of the pilots' correlation.
COHERENCE = 0.95
SAMPLES = 1024


def without_aliases(
    estimates: Sequence[Estimate], mixture: Mixture, channels: Channels, noise: Noise, geometry: Geometry
) -> tuple[list[Estimate], Channels]:
    """The pilots' `estimates` and `channels`, each moved to the alias that its data clearly prefers."""
    layout, moved, turns = mixture.layout, list(estimates), torch.ones_like(mixture.pilots)
    times = mixture.unit.new_tensor(geometry.symbol_times) / geometry.symbol_duration
    places = 2 * math.pi * torch.cartesian_prod(torch.arange(layout.shape[0]).to(times), times)
    candidates = [_aliases(mask, places, layout.shape) for mask in layout.is_pilot.T]
    doubted = [
        s for s, (shifts, _) in enumerate(candidates) if len(shifts) > 1 and layout.is_data[:, s].any()
    ]
    if not doubted:
        return moved, channels
    with torch.no_grad():
        matched, energy = equalised(mixture, channels, Symbols.undetected(mixture, channels), noise)
    for stream in doubted:
        (shifts, phases), at = candidates[stream], layout.is_data[:, stream].nonzero()[:, 0]
        # At random, since an even sample could miss the very elements that tell two aliases apart.
        at = at[torch.randperm(len(at), generator=torch.Generator().manual_seed(0), device="cpu")[:SAMPLES]]
        seen = matched[:, None, at, stream] * phasor(phases[:, None] - shifts @ places[at].T).to(turns.dtype)
        evidence = layout.constellations[stream].evidence(
            seen, energy[:, None, at, stream].expand(seen.shape)
        )
        best = (evidence.sum(2) - SIGNIFICANT_EVIDENCE * shifts.any(1)).argmax(1)
        if shifts[best].any():
            turns[..., stream] = turn = phasor(shifts[best] @ places.T - phases[best, None]).to(turns.dtype)
            own = estimates[stream]
            moved[stream] = replace(
                own,
                channel=own.channel * turn.unflatten(1, layout.shape)[..., None],
                timing_offset=own.timing_offset - shifts[best, 0] / geometry.subcarrier_spacing,
                cfo=own.cfo.nan_to_num() + shifts[best, 1] / geometry.symbol_duration,
            )
    return moved, channels if (turns == 1).all() else replace(channels, mean=channels.mean * turns[..., None])


def _aliases(pilots: Tensor, places: Tensor, shape: tuple[int, int]) -> tuple[Tensor, Tensor]:
    """The shifts [alias, 2] that turn all `pilots` [element] alike, and the phases [alias] of that turn."""
    mask = pilots.view(shape)
    lattice = Lattice.of(mask)
    periods = lattice.subcarrier_stride, lattice.symbol_stride * (PER_CELL if mask.any(0).sum() == 1 else 1)
    steps = (torch.arange(-int(REACH * x), int(REACH * x) + 1).to(places) / x for x in periods)
    shifts = torch.cartesian_prod(*steps)
    mean = phasor(shifts @ places[pilots].T).mean(1)
    kept = mean.abs() > COHERENCE
    return shifts[kept], mean.angle()[kept]
