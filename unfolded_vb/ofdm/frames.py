"""A batch of received OFDM frames, checked once on construction."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from unfolded_vb.errors import InputError
from unfolded_vb.ofdm.checks import as_tensor, checked_geometry
from unfolded_vb.ofdm.constellation import Constellation
from unfolded_vb.ofdm.frame_checks import (
    checked_allocation,
    checked_constellations,
    checked_grid,
    checked_mask,
    checked_prior,
    checked_site_key,
    checked_streams,
    checked_times,
    finite_where_used,
)
from unfolded_vb.ofdm.geometry import Geometry
from unfolded_vb.ofdm.modulations import PI_2_BPSK

# What a user may know of each transmitter's place and clock, and with those, of the array's place.
LINK_KEYS = ("ue_position", "ue_velocity", "known_timing_offset", "known_cfo")
SITE_KEYS = (*LINK_KEYS, "bs_position", "bs_orientation")
STREAM_KEYS = ("pilots", "data_mask", "prior_llr", *LINK_KEYS)


class Frames:
    """Received grids and all that a receiver may know about them.

    The arguments are the keys of a frame file (docs/formats.md), as arrays or tensors. `constellation` gives
    custom points in place of `modulation`, and `antenna_mask` [antenna] is False for antennas to ignore.
    With `num_streams`, what belongs to a stream has a stream axis after the frame axis.

    >>> import numpy as np
    >>> csi = np.ones((64, 1, 4), complex)
    >>> Frames(csi, subcarrier_spacing=312.5e3, carrier_frequency=5.2e9, array_shape=(4, 1))
    Frames(1 × 64 subcarriers × 1 symbols × 4×1 antennas, no data)

    Raises:
        InputError: an argument has the wrong shape, type or unit, or a used element is not finite.
    """

    y: Tensor  # [frame, subcarrier, symbol, antenna], 0 on elements and antennas that are not used
    pilots: Tensor  # [frame, stream?, subcarrier, symbol], 0 off the pilots; 1 where CSI is measured
    data_mask: Tensor  # [frame, stream?, subcarrier, symbol]
    constellations: tuple[Constellation, ...]  # one for each stream; none without data
    num_streams: int | None  # None: one stream, and no stream axis
    transmitter: tuple[int, ...]  # of each stream, counted from 0
    prior_llr: Tensor | None  # [frame, stream?, subcarrier, symbol, bit]
    geometry: Geometry
    ue_position: Tensor | None  # [frame, stream?, 3]
    ue_velocity: Tensor | None  # [frame, stream?, 3]
    bs_position: Tensor  # [frame, 3]
    bs_orientation: Tensor | None  # [frame, 3]: the array's turn about z, y and x
    known_timing_offset: Tensor | None  # [frame, stream?]
    known_cfo: Tensor | None  # [frame, stream?]
    frame_times: Tensor | None  # [frame]

    def __init__(
        self,
        y: Any,
        pilots: Any = None,
        *,
        subcarrier_spacing: Any,
        carrier_frequency: Any,
        array_shape: Any = None,
        modulation: str | Sequence[str] | None = None,
        constellation: Any = None,
        data_mask: Any = None,
        symbol_duration: Any = None,
        symbol_times: Any = None,
        antenna_spacing: Any = None,
        antenna_mask: Any = None,
        ue_position: Any = None,
        bs_position: Any = None,
        antenna_positions: Any = None,
        antenna_polarisation: Any = None,
        num_streams: Any = None,
        transmitter: Any = None,
        prior_llr: Any = None,
        frame_times: Any = None,
        ue_velocity: Any = None,
        known_timing_offset: Any = None,
        known_cfo: Any = None,
        bs_orientation: Any = None,
    ) -> None:
        grid = checked_grid(y)
        self.geometry = checked_geometry(
            (grid.shape[1], grid.shape[2], grid.shape[3]),
            subcarrier_spacing=subcarrier_spacing,
            carrier_frequency=carrier_frequency,
            array_shape=array_shape,
            symbol_duration=symbol_duration,
            symbol_times=symbol_times,
            antenna_spacing=antenna_spacing,
            antenna_positions=antenna_positions,
            antenna_polarisation=antenna_polarisation,
        )
        if antenna_mask is not None:
            live = checked_mask("antenna_mask", as_tensor("antenna_mask", antenna_mask).flatten())
            if live.shape != grid.shape[3:] or not live.any():
                raise InputError(f"antenna_mask: expected {grid.shape[3]} values, at least one of them true")
            grid = torch.where(live.to(grid.device), grid, 0)
        streams, self.transmitter = checked_streams(num_streams, transmitter)
        self.num_streams = streams
        self.constellations = checked_constellations(modulation, constellation, streams or 1)
        allocation = checked_allocation(grid, pilots, data_mask, bool(self.constellations), streams)
        self.pilots, self.data_mask = (x if streams else x[:, 0] for x in allocation)
        self.y = finite_where_used(grid, self.used)
        self.prior_llr = self.with_prior(prior_llr).prior_llr
        site = {
            "ue_position": ue_position,
            "ue_velocity": ue_velocity,
            "known_timing_offset": known_timing_offset,
            "known_cfo": known_cfo,
            "bs_position": (0, 0, 0) if bs_position is None else bs_position,
            "bs_orientation": bs_orientation,
        }
        for key, value in site.items():
            setattr(self, key, checked_site_key(key, value, grid, streams if key in LINK_KEYS else None))
        self.frame_times = None if frame_times is None else checked_times(frame_times, grid)

    @property
    def pilot_mask(self) -> Tensor:
        """[frame, stream?, subcarrier, symbol]: the elements that hold a pilot."""
        return self.pilots != 0

    @property
    def used(self) -> Tensor:
        """[frame, subcarrier, symbol]: the elements that hold a pilot or data, of any stream."""
        used = self.pilot_mask | self.data_mask
        return used.any(1) if self.num_streams else used

    @property
    def constellation(self) -> Constellation | None:
        """None without data. Of several streams', the largest: it sets the length of the bit axis."""
        return max(self.constellations, key=lambda x: x.bits_per_symbol, default=None)

    @constellation.setter
    def constellation(self, points: Constellation | None) -> None:
        self.constellations = () if points is None else (points,) * (self.num_streams or 1)

    @property
    def modulation(self) -> str | None:
        """The name, or if the streams differ, their names with commas between them."""
        names = [constellation.name for constellation in self.constellations]
        return ",".join(names if len(set(names)) > 1 else names[:1]) or None

    @property
    def data_turn(self) -> Tensor | None:
        """What π/2-BPSK turns each point of `data_mask` by. None if no stream has that modulation."""
        turned = [constellation.name == PI_2_BPSK for constellation in self.constellations]
        if not any(turned):
            return None
        return pi_2_turn(self.data_mask & self.data_mask.new_tensor(turned)[:, None, None], self.y.dtype)

    def __len__(self) -> int:
        return self.y.shape[0]

    def __getitem__(self, index: int | slice | Tensor | Sequence[int]) -> "Frames":
        """The frames at `index`. The frame axis is kept."""
        if isinstance(index, int):
            start = range(len(self))[index]
            index = slice(start, start + 1)
        return self._with({name: value[index] for name, value in self._tensors().items()})

    def __repr__(self) -> str:
        _, subcarriers, symbols, _ = self.y.shape
        streams = f", {self.num_streams} streams" if self.num_streams else ""
        return (
            f"Frames({len(self)} × {subcarriers} subcarriers × {symbols} symbols × "
            f"{self.geometry.array_name}{streams}, {self.modulation or 'no data'})"
        )

    def to(self, device: torch.device | str | None = None, dtype: torch.dtype | None = None) -> "Frames":
        """The same frames on `device`, with the grid in `dtype` (complex64 or complex128)."""
        if isinstance(device, torch.dtype):
            device, dtype = None, device
        if dtype not in (None, torch.complex64, torch.complex128):
            raise InputError(f"dtype: expected torch.complex64 or torch.complex128, got {dtype}")
        tensors = self._tensors().items()
        return self._with(
            {k: x.to(device=device, dtype=dtype if x.is_complex() else None) for k, x in tensors}
        )

    def with_grid(self, y: Tensor) -> "Frames":
        """The same frames with another received grid, as after a correction."""
        if y.shape != self.y.shape or not y.is_complex():
            raise InputError(f"y: expected complex values of shape {list(self.y.shape)}, got {list(y.shape)}")
        return self._with({"y": finite_where_used(y, self.used), "pilots": self.pilots.to(y.dtype)})

    def with_prior(self, prior_llr: Any) -> "Frames":
        """The same frames with what a decoder knows of each bit, in the shape of `Estimate.llr`; or None."""
        if prior_llr is None:
            return self._with({"prior_llr": None})
        bits = 0 if self.constellation is None else self.constellation.bits_per_symbol
        prior = checked_prior(prior_llr, self.y, self.num_streams, bits)
        return self._with({"prior_llr": prior if self.num_streams else prior[:, 0]})

    def with_symbols(self, symbols: Tensor) -> "Frames":
        """The same frames with known `symbols`, in the shape of `pilots`, as pilots on every element."""
        if symbols.shape != self.pilots.shape:
            raise InputError(f"symbols: expected shape {list(self.pilots.shape)}, got {list(symbols.shape)}")
        return self._with({**self._no_data(), "pilots": symbols.to(self.y.dtype)})

    def stream(self, index: int) -> "Frames":
        """One stream's part, without a stream axis. The other streams are still in y."""
        if not self.num_streams:
            return self
        own = {key: x[:, index] for key, x in self._tensors().items() if key in STREAM_KEYS}
        constellations = self.constellations and (self.constellations[index],)
        one = self._with({**own, "num_streams": None, "transmitter": (0,), "constellations": constellations})
        return one.with_grid(self.y)

    def upright(self) -> "Frames":
        """One stream with its `data_turn` taken out of y, which leaves plain BPSK on the same channel."""
        if self.num_streams or (turn := self.data_turn) is None:
            return self
        bpsk = (Constellation.named("bpsk"),)
        return self._with({"y": self.y * turn.conj()[..., None], "constellations": bpsk})

    def as_one_stream(self) -> "Frames":
        """Several streams as one that sends their total power, as the noise and the grid's scale see them."""
        if not self.num_streams:
            return self
        pilots = torch.linalg.vector_norm(self.pilots, dim=1).to(self.y.dtype)
        one = {"num_streams": None, "transmitter": (0,), "constellations": self.constellations[:1]}
        masks = {"pilots": pilots, "data_mask": self.data_mask.any(1) & (pilots == 0)}
        return self._with({**dict.fromkeys(STREAM_KEYS), **one, **masks})

    def as_csi(self) -> "Frames":
        """The same grid taken as a measurement of the channel on every element."""
        return self._with(
            {"pilots": torch.ones_like(self.pilots), "data_mask": torch.zeros_like(self.data_mask)}
        )

    def without_data(self) -> "Frames":
        """The same frames with only their pilots in use."""
        return self._with(self._no_data()).with_grid(self.y)

    def _no_data(self) -> dict[str, Any]:
        return {"data_mask": torch.zeros_like(self.data_mask), "constellations": (), "prior_llr": None}

    def _tensors(self) -> dict[str, Tensor]:
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}

    def _with(self, changes: dict[str, Any]) -> "Frames":
        other = copy.copy(self)
        vars(other).update(changes)
        return other


def pi_2_turn(data_mask: Tensor, dtype: torch.dtype) -> Tensor:
    """exp(jπ (i mod 2) / 2) on data element i of a mask [..., subcarrier, symbol], and 1 off the data.

    Elements count from 0, subcarrier first and then symbol (TS 38.211, sections 5.1.1 and 6.3.1.6).
    """
    count = data_mask.mT.flatten(-2).cumsum(-1).unflatten(-1, data_mask.mT.shape[-2:]).mT
    return torch.where(data_mask & (count % 2 == 0), 1j, 1).to(dtype).contiguous()
