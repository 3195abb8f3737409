"""Move grids, channels and LLRs between Sionna's layout and ours.

Sionna orders a grid [batch, receiver, antenna, symbol, subcarrier] and counts antennas down each column from
the top. We order it [frame, subcarrier, symbol, antenna] and count along each row from the bottom. The signs
of delay, Doppler shift, angles and LLRs are the same on both sides.
"""

from typing import Any

import torch
from torch import Tensor

from unfolded_vb.errors import InputError
from unfolded_vb.io.extras import require
from unfolded_vb.ofdm.checks import as_tensor
from unfolded_vb.ofdm.frames import Frames

# Sionna keeps positions in float32. A thousandth of a step is far above that, and 0.2° of phase at most.
POSITION_TOLERANCE = 1e-3


class SionnaLayout:
    """One stream on a Sionna resource grid, received by a Sionna antenna array.

    Frames keep all `fft_size` subcarriers; guard carriers, the DC null and zero-valued pilots are unused.

    Args:
        resource_grid: a `sionna.phy.ofdm.ResourceGrid` with one transmitter and one stream.
        array: the receiver's `AntennaArray` or `PanelArray`: single polarisation, evenly spaced.
        carrier_frequency: Hz.
        modulation: of the data, such as "16qam". With None, only the pilots are used.
        constellation: custom points in place of `modulation`, as `sionna.phy.mapping.Constellation.points`.
        symbol_times: [symbol], s. By default the grid's even steps, at which Sionna samples its channels.

    Raises:
        InputError: the link is not one that the receiver models.
    """

    def __init__(
        self,
        resource_grid: Any,
        array: Any,
        carrier_frequency: float,
        modulation: str | None = None,
        *,
        constellation: Any = None,
        symbol_times: Any = None,
    ) -> None:
        _check_grid(resource_grid)
        self.resource_grid, self.array = resource_grid, array
        self._order, array_shape, antenna_spacing = _antennas(array)
        self._keys = {
            "subcarrier_spacing": resource_grid.subcarrier_spacing,
            "carrier_frequency": carrier_frequency,
            "array_shape": array_shape,
            "antenna_spacing": antenna_spacing,
            "symbol_duration": resource_grid.ofdm_symbol_duration,
            "symbol_times": symbol_times,
            "modulation": modulation,
            "constellation": constellation,
        }
        self._has_data = modulation is not None or constellation is not None
        self._shape = (len(self._order), resource_grid.num_ofdm_symbols, resource_grid.fft_size)
        # Converting an empty grid reports a bad argument now, and not in the middle of a simulation.
        self.geometry = self.frames(torch.zeros(1, 1, *self._shape, dtype=torch.complex64)).geometry

    @classmethod
    def of(cls, frames: Frames) -> "SionnaLayout":
        """The Sionna grid and array that carry `frames`, which must share their pilots and data mask."""
        phy = require("sionna.phy", "sionna")
        if (frames.pilots != frames.pilots[:1]).any() or (frames.data_mask != frames.data_mask[:1]).any():
            raise InputError(
                "pilots: expected the same pilots and data mask in every frame, as a Sionna grid has only "
                "one pattern. Convert the frames one at a time"
            )
        geometry = frames.geometry
        options = {
            "precision": "double" if frames.y.dtype == torch.complex128 else "single",
            "device": str(frames.y.device),
        }
        reserved = ~frames.data_mask[0].T
        prefix = min(max(geometry.symbol_duration * geometry.subcarrier_spacing - 1, 0), 1)
        grid = phy.ofdm.ResourceGrid(
            geometry.num_symbols,
            geometry.num_subcarriers,
            geometry.subcarrier_spacing,
            cyclic_prefix_length=round(prefix * geometry.num_subcarriers),
            pilot_pattern=phy.ofdm.PilotPattern(
                reserved[None, None], frames.pilots[0].T[reserved][None, None], **options
            ),
            **options,
        )
        columns, rows = geometry.panel
        across, up = (step / geometry.wavelength for step in geometry.antenna_spacing)
        array = phy.channel.tr38901.AntennaArray(
            rows, columns, "single", "V", "omni", geometry.carrier_frequency, up, across, **options
        )
        custom = frames.constellation if frames.modulation == "custom" else None
        return cls(
            grid,
            array,
            geometry.carrier_frequency,
            frames.modulation,
            constellation=None if custom is None else custom.points,
            symbol_times=geometry.symbol_times,
        )

    def frames(self, y: Any, *, ue_position: Any = None, bs_position: Any = None) -> Frames:
        """Frames from `y` [batch, receiver, antenna, symbol, fft_size], one for each item and receiver."""
        grid = as_tensor("y", y)
        if grid.ndim != 5 or grid.shape[2:] != self._shape:
            raise InputError(
                f"y: expected shape [batch, receiver, antenna, symbol, fft_size] = "
                f"[batch, receiver, {', '.join(map(str, self._shape))}], got {list(grid.shape)}"
            )
        # The pattern is read on every call, because Sionna lets its pilots be replaced or trained.
        kinds, values = self._kinds(), self.resource_grid.pilot_pattern.pilots[0, 0]
        pilots = values.new_zeros(kinds.shape).masked_scatter(kinds == 1, values)
        return Frames(
            self._from_sionna(grid),
            pilots.T,
            data_mask=(kinds == 0).T & self._has_data,
            ue_position=ue_position,
            bs_position=bs_position,
            **self._keys,
        )

    def channel(self, h: Tensor) -> Tensor:
        """Our [frame, subcarrier, symbol, antenna] from Sionna's channel or channel estimate.

        `h` is [batch, receiver, antenna, 1, 1, symbol, subcarrier], over all subcarriers or only over the
        effective ones. In the second case the nulled subcarriers are 0.
        """
        antennas, symbols, size = self._shape
        effective = self._effective(h)
        if h.shape[2:] not in [(antennas, 1, 1, symbols, n) for n in (size, len(effective))]:
            raise InputError(
                f"h: expected shape [batch, receiver, {antennas}, 1, 1, {symbols}, {size} or "
                f"{len(effective)}], got {list(h.shape)}"
            )
        if h.shape[-1] != size:
            h = h.new_zeros(*h.shape[:-1], size).index_copy(-1, effective, h)
        return self._from_sionna(h[:, :, :, 0, 0])

    def llr(self, llr: Tensor) -> Tensor:
        """Our [frame, subcarrier, symbol, bit] from a Sionna detector's [batch, 1, 1, coded bit]."""
        is_data = self._kinds().to(llr.device) == 0
        count = int(is_data.sum())
        if llr.ndim != 4 or llr.shape[1:3] != (1, 1) or not count or llr.shape[3] % count:
            raise InputError(f"llr: expected shape [batch, 1, 1, {count} × bits], got {list(llr.shape)}")
        grid = llr.new_zeros(len(llr), *is_data.shape, llr.shape[3] // count)
        grid[:, is_data] = llr.reshape(len(llr), count, -1)
        return grid.transpose(1, 2)

    def sionna_grid(self, y: Tensor) -> Tensor:
        """Sionna's [batch, 1, antenna, symbol, fft_size] from our [frame, subcarrier, symbol, antenna]."""
        self._check_ours("y", y, len(self._order))
        return y.permute(0, 3, 2, 1)[:, self._order.argsort().to(y.device)][:, None].contiguous()

    def sionna_channel(self, channel: Tensor) -> Tensor:
        """Sionna's `h_hat` [batch, 1, antenna, 1, 1, symbol, effective subcarrier] from our channel."""
        self._check_ours("channel", channel, len(self._order))
        return self.sionna_grid(channel).index_select(-1, self._effective(channel))[:, :, :, None, None]

    def sionna_llr(self, llr: Tensor) -> Tensor:
        """Our LLRs as a Sionna detector gives them: [batch, 1, 1, coded bit], in the order of sending."""
        self._check_ours("llr", llr, None)
        return llr.transpose(1, 2)[:, self._kinds().to(llr.device) == 0].flatten(1)[:, None, None]

    def _from_sionna(self, grid: Tensor) -> Tensor:
        return grid.flatten(0, 1)[:, self._order.to(grid.device)].permute(0, 3, 2, 1).contiguous()

    def _kinds(self) -> Tensor:
        """[symbol, subcarrier]: 0 for data, 1 for what the pilot pattern reserves, more for nulls."""
        return self.resource_grid.build_type_grid()[0, 0]

    def _effective(self, like: Tensor) -> Tensor:
        return torch.as_tensor(self.resource_grid.effective_subcarrier_ind, device=like.device)

    def _check_ours(self, key: str, value: Tensor, last: int | None) -> None:
        _, symbols, size = self._shape
        if value.ndim != 4 or value.shape[1:3] != (size, symbols) or last not in (None, value.shape[3]):
            raise InputError(
                f"{key}: expected shape [frame, {size}, {symbols}, {last or 'bit'}], got {list(value.shape)}"
            )


def _check_grid(grid: Any) -> None:
    if not isinstance(grid, require("sionna.phy", "sionna").ofdm.ResourceGrid):
        raise InputError(f"resource_grid: expected a Sionna ResourceGrid, got {type(grid).__name__}")
    if grid.num_tx != 1 or grid.num_streams_per_tx != 1:
        raise InputError(
            f"resource_grid: expected one transmitter with one stream, got num_tx = {grid.num_tx} and "
            f"num_streams_per_tx = {grid.num_streams_per_tx}. The receiver does not separate streams"
        )


def _antennas(array: Any) -> tuple[Tensor, tuple[int, int], tuple[float, float]]:
    """Sionna's index of each of our antennas, (N_H, N_V) and the two spacings, all from the positions."""
    if not hasattr(array, "ant_pos") or not hasattr(array, "polarization"):
        raise InputError(
            f"array: expected an AntennaArray or PanelArray of sionna.phy.channel.tr38901, "
            f"got {type(array).__name__}"
        )
    if array.polarization != "single":
        raise InputError(
            f"array: expected single polarisation, got {array.polarization!r}. A path has one gain here: "
            "pass a single-polarised array, with the antennas `ant_ind_pol1` of y"
        )
    position = array.ant_pos.detach().cpu().double()
    position = position - position.amin(0)
    (column, across), (row, up) = _steps(position[:, 1]), _steps(position[:, 2])
    columns, rows = int(column.max()) + 1, int(row.max()) + 1
    index = row * columns + column
    lattice = torch.stack([torch.zeros(len(index)), column * across, row * up], 1)
    even = (position - lattice).abs().max() <= POSITION_TOLERANCE * max(across, up)
    if not even or len(index) != columns * rows or len(index.unique()) != len(index):
        raise InputError(
            "array: expected evenly spaced rows and columns in the y–z plane. Panels must continue each "
            "other's spacing, with no gap between them"
        )
    return index.argsort(), (columns, rows), (across, up)


def _steps(coordinate: Tensor) -> tuple[Tensor, float]:
    """Each antenna's rank along one axis, and the mean step. An axis with one rank has a step of 0."""
    extent = float(coordinate.max())
    ranks = int((coordinate.sort().values.diff() > POSITION_TOLERANCE * extent / len(coordinate)).sum())
    if not ranks:
        return torch.zeros(len(coordinate), dtype=torch.long), 0.0
    return (coordinate * ranks / extent).round().long(), extent / ranks
