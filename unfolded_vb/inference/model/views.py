"""A transmitter's sites as a frame of known symbols, which its paths are fitted to.

The layers of a transmitter share paths and oscillator and have gains of their own. So do the polarisations of
an array, and the layers are fitted as such: as copies of the array side by side.
"""

from dataclasses import replace

import torch
from torch import Tensor

from unfolded_vb.inference.model.observation import Allocation, Observation
from unfolded_vb.inference.model.received import Received
from unfolded_vb.ofdm.geometry import Geometry

# Under this weight an element tells nothing, and float32 could not divide by it.
LEAST_WEIGHT = 1e-12


def view_of(
    streams: list[int], channel: Tensor, weight: Tensor, slope: Tensor, whitening: Tensor, obs: Received
) -> Observation:
    """The view leaves the same `slope` at the `channel` as the sites, under the layers' mean `weight`."""
    weight = weight[:, streams].mean(1)
    inverse = weight.clamp_min(LEAST_WEIGHT).rsqrt() * (weight > LEAST_WEIGHT)
    amplitude, inverse = (weight * inverse).to(slope.dtype), inverse.to(slope.dtype)
    values = torch.addcmul(
        slope[:, streams] * inverse[:, None, None], channel[:, streams], amplitude[:, None, None]
    )
    grid, antennas = values.flatten(1, 2).permute(0, 2, 3, 1), obs.whole.antennas.repeat(1, len(streams))
    copies = torch.eye(len(streams), dtype=whitening.dtype, device=grid.device)[None]
    view = obs.whole.holding(
        grid.contiguous(),
        amplitude,
        _allocation(streams, obs),
        antennas,
        torch.kron(copies, whitening.contiguous()),
    )
    return view if obs.known is None else replace(view, known=obs.known[:, streams[0]])


def by_stream(grid: Tensor, layers: int) -> Tensor:
    """A view's grid [frame, subcarrier, symbol, antenna] as [frame, stream, antenna, subcarrier, symbol]."""
    return grid.permute(0, 3, 1, 2).unflatten(1, (layers, -1))


def _allocation(streams: list[int], obs: Received) -> Allocation:
    layout, whole, key = obs.layout, obs.whole.allocation, (*streams, obs.has_data)
    if key not in layout.allocations:
        used = (layout.is_pilot | layout.is_data)[streams].any(0)
        mask = used if obs.has_data else layout.is_pilot[streams].any(0)
        geometry = side_by_side(whole.geometry, len(streams))
        own = Allocation.of(geometry, mask, torch.zeros_like(mask), None, used, whole.priors)
        shared = (
            own.shared if obs.has_data else layout.shared[streams[0]].coarser(layout.lattices[streams[0]])
        )
        layout.allocations[key] = replace(
            own, shared=shared, lattice=own.lattice.coarser(shared), false_paths=whole.false_paths
        )
    return layout.allocations[key]


def side_by_side(geometry: Geometry, copies: int) -> Geometry:
    if copies == 1:
        return geometry
    if geometry.unknown_antennas:
        return replace(geometry, unknown_antennas=copies * geometry.unknown_antennas)
    group, live = geometry.manifold().group.tolist(), geometry.live_positions
    return replace(
        geometry,
        array_shape=None,
        live_positions=None if live is None else live.repeat(copies, 1),
        antenna_positions=tuple(map(tuple, geometry.positions().tolist())) * copies,
        antenna_polarisation=tuple(float(copy * len(group) + x) for copy in range(copies) for x in group),
    )
