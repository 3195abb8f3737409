"""Move grids, channels and LLRs between Sionna's layout and ours.

Sionna orders a grid [batch, receiver, antenna, symbol, subcarrier], and its streams [transmitter, layer]. We
order it [frame, subcarrier, symbol, antenna], with one stream axis where there are several. The signs of
delay, Doppler shift, angles and LLRs are the same on both sides.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from unfolded_vb.errors import InputError
from unfolded_vb.interop.sionna_arrays import array_keys
from unfolded_vb.io.extras import require
from unfolded_vb.ofdm.checks import as_tensor
from unfolded_vb.ofdm.frames import Frames

# Frames need a carrier. Without an array, it only turns Doppler shifts into velocities.
NOMINAL_CARRIER = 3.5e9


class SionnaLayout:
    """The streams of a Sionna resource grid, as one of its receivers hears them.

    Frames keep all `fft_size` subcarriers; guard carriers, the DC null and zero-valued pilots are unused.
    With several streams they have a stream axis, on which each transmitter's layers follow each other.

    Args:
        resource_grid: a `sionna.phy.ofdm.ResourceGrid`.
        array: the receiver's `AntennaArray` or `PanelArray`. None stands for any unknown antennas.
        carrier_frequency: Hz. It may be left out with the array.
        modulation: of the data, such as "16qam". With None, only the pilots are used.
        constellation: custom points in place of `modulation`, as `sionna.phy.mapping.Constellation.points`.
        symbol_times: [symbol], s. By default the grid's even steps, at which Sionna samples its channels.

    Raises:
        InputError: the link is not one that the receiver models.
    """

    def __init__(
        self,
        resource_grid: Any,
        array: Any = None,
        carrier_frequency: float | None = None,
        modulation: str | Sequence[str] | None = None,
        *,
        constellation: Any = None,
        symbol_times: Any = None,
    ) -> None:
        if not isinstance(resource_grid, require("sionna.phy", "sionna").ofdm.ResourceGrid):
            raise InputError(
                f"resource_grid: expected a Sionna ResourceGrid, got {type(resource_grid).__name__}"
            )
        if array is not None and carrier_frequency is None:
            raise InputError("carrier_frequency: expected one in Hz, since an array is given")
        self.resource_grid, self.array, self.carrier_frequency = resource_grid, array, carrier_frequency
        self._order: Tensor | None
        self._order, antennas = (None, {}) if array is None else array_keys(array)
        self._streams = transmitters, layers = resource_grid.num_tx, resource_grid.num_streams_per_tx
        self._several = transmitters * layers > 1
        self._keys: dict[str, Any] = antennas | {
            "subcarrier_spacing": resource_grid.subcarrier_spacing,
            "carrier_frequency": NOMINAL_CARRIER if carrier_frequency is None else carrier_frequency,
            "symbol_duration": resource_grid.ofdm_symbol_duration,
            "symbol_times": symbol_times,
            "modulation": modulation,
            "constellation": constellation,
        }
        if self._several:
            owners = torch.arange(transmitters).repeat_interleave(layers)
            self._keys |= {"num_streams": len(owners), "transmitter": owners}
        self._has_data = modulation is not None or constellation is not None
        self._antennas = None if self._order is None else len(self._order)
        self._shape = (resource_grid.num_ofdm_symbols, resource_grid.fft_size)
        # Converting an empty grid reports a bad argument now, and not in the middle of a simulation.
        blank = self.frames(torch.zeros(1, 1, self._antennas or 1, *self._shape, dtype=torch.complex64))
        self.geometry, self._bits = blank.geometry, {x.bits_per_symbol for x in blank.constellations}

    @classmethod
    def of(cls, frames: Frames) -> "SionnaLayout":
        """The Sionna grid that carries `frames`, which must share their pilots and data mask.

        Each stream is a transmitter of that grid. There is an `array` if the frames' is uniform.
        """
        phy = require("sionna.phy", "sionna")
        if (frames.pilots != frames.pilots[:1]).any() or (frames.data_mask != frames.data_mask[:1]).any():
            raise InputError(
                "pilots: expected the same pilots and data mask in every frame, as a Sionna grid has only "
                "one pattern. Convert the frames one at a time"
            )
        geometry, streams = frames.geometry, frames.num_streams or 1
        options = {
            "precision": "double" if frames.y.dtype == torch.complex128 else "single",
            "device": str(frames.y.device),
        }
        reserved, pilots = (
            x[0].mT.reshape(streams, 1, geometry.num_symbols, -1) for x in (~frames.data_mask, frames.pilots)
        )
        if len(reserved.flatten(1).sum(1).unique()) > 1:
            raise InputError("data_mask: expected as many data elements in each stream, as a Sionna grid has")
        prefix = min(max(geometry.symbol_duration * geometry.subcarrier_spacing - 1, 0), 1)
        grid = phy.ofdm.ResourceGrid(
            geometry.num_symbols,
            geometry.num_subcarriers,
            geometry.subcarrier_spacing,
            num_tx=streams,
            cyclic_prefix_length=round(prefix * geometry.num_subcarriers),
            pilot_pattern=phy.ofdm.PilotPattern(reserved, pilots[reserved].view(streams, 1, -1), **options),
            **options,
        )
        array = None
        if geometry.array_shape is not None:
            columns, rows = geometry.array_shape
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

    def frames(
        self,
        y: Any,
        *,
        ue_position: Any = None,
        bs_position: Any = None,
        bs_orientation: Any = None,
        known_timing_offset: Any = None,
        known_cfo: Any = None,
    ) -> Frames:
        """Frames from `y` [batch, receiver, antenna, symbol, fft_size], one for each item and receiver."""
        grid = as_tensor("y", y)
        _check_shape("y", grid, "batch", "receiver", self._antennas or "antenna", *self._shape)
        # The pattern is read on every call, because Sionna lets its pilots be replaced or trained.
        kinds, values = self._kinds(), self.resource_grid.pilot_pattern.pilots
        pilots = values.new_zeros(kinds.shape).masked_scatter(kinds == 1, values)
        return Frames(
            self._from_sionna(grid.flatten(0, 1)),
            self._ours(pilots.mT[None])[0],
            data_mask=self._ours((kinds == 0).mT[None])[0] & self._has_data,
            ue_position=ue_position,
            bs_position=bs_position,
            bs_orientation=bs_orientation,
            known_timing_offset=known_timing_offset,
            known_cfo=known_cfo,
            **self._keys,
        )

    def channel(self, h: Tensor) -> Tensor:
        """Our [frame, stream?, subcarrier, symbol, antenna] from Sionna's channel or channel estimate.

        `h` is [batch, receiver, antenna, transmitter, layer, symbol, subcarrier], over all subcarriers or
        only over the effective ones. In the second case the nulled subcarriers are 0.
        """
        (symbols, size), effective = self._shape, self._effective(h)
        width = len(effective) if h.shape[-1:] == effective.shape else size
        _check_shape("h", h, "batch", "receiver", self._antennas or "antenna", *self._streams, symbols, width)
        if width != size:
            h = h.new_zeros(*h.shape[:-1], size).index_copy(-1, effective, h)
        return self._ours(self._from_sionna(h.flatten(3, 4).flatten(0, 1).transpose(1, 2)))

    def llr(self, llr: Tensor) -> Tensor:
        """Our [frame, stream?, subcarrier, symbol, bit] from a Sionna detector's LLRs."""
        is_data = self._kinds().to(llr.device) == 0
        count = int(is_data[0].sum())
        if llr.ndim != 4 or llr.shape[1:3] != self._streams or not count or llr.shape[3] % count:
            raise InputError(
                "llr: expected shape [batch, {}, {}, {} × bits], got {}".format(
                    *self._streams, count, list(llr.shape)
                )
            )
        grid = llr.new_zeros(len(llr), *is_data.shape, llr.shape[3] // count)
        grid[:, is_data] = llr.reshape(len(llr), len(is_data) * count, -1)
        return self._ours(grid.transpose(2, 3))

    def sionna_grid(self, y: Tensor) -> Tensor:
        """Sionna's [batch, 1, antenna, symbol, fft_size] from our [frame, subcarrier, symbol, antenna]."""
        _check_shape("y", y, "frame", *self._shape[::-1], self._antennas or "antenna")
        return self._to_sionna(y)[:, None].contiguous()

    def sionna_channel(self, channel: Tensor) -> Tensor:
        """Sionna's `h_hat` [batch, 1, antenna, transmitter, layer, symbol, effective subcarrier]."""
        h = self._to_sionna(self._by_stream("channel", channel, self._antennas or "antenna"))
        return h.index_select(-1, self._effective(h)).transpose(1, 2).unflatten(2, self._streams)[:, None]

    def sionna_llr(self, llr: Tensor) -> Tensor:
        """Our LLRs as Sionna's detectors give them: [batch, transmitter, layer, coded bit]."""
        if len(self._bits) > 1:
            raise InputError("modulation: expected one for all streams, as Sionna's LLRs have one length")
        data = self._by_stream("llr", llr, "bit").transpose(2, 3)[:, self._kinds().to(llr.device) == 0]
        return data.reshape(len(llr), *self._streams, -1)

    def _from_sionna(self, grid: Tensor) -> Tensor:
        """[..., subcarrier, symbol, antenna] from [..., antenna, symbol, subcarrier]."""
        grid = grid if self._order is None else grid.index_select(-3, self._order.to(grid.device))
        return grid.transpose(-1, -3).contiguous()

    def _to_sionna(self, grid: Tensor) -> Tensor:
        grid = grid.transpose(-1, -3)
        return grid if self._order is None else grid.index_select(-3, self._order.argsort().to(grid.device))

    def _ours(self, by_stream: Tensor) -> Tensor:
        return by_stream if self._several else by_stream[:, 0]

    def _by_stream(self, key: str, value: Tensor, last: int | str) -> Tensor:
        streams = [self._keys["num_streams"]] if self._several else []
        _check_shape(key, value, "frame", *streams, *self._shape[::-1], last)
        return value if self._several else value[:, None]

    def _kinds(self) -> Tensor:
        """[stream, symbol, subcarrier]: 0 for data, 1 for what the pilot pattern reserves, more for nulls."""
        return self.resource_grid.build_type_grid().flatten(0, 1)

    def _effective(self, like: Tensor) -> Tensor:
        return torch.as_tensor(self.resource_grid.effective_subcarrier_ind, device=like.device)


def _check_shape(key: str, value: Tensor, *axes: int | str) -> None:
    """An axis that is given by its name may have any length."""
    if value.ndim != len(axes) or any(
        n != x for n, x in zip(value.shape, axes, strict=True) if not isinstance(x, str)
    ):
        raise InputError(f"{key}: expected shape [{', '.join(map(str, axes))}], got {list(value.shape)}")
