"""A batch of received OFDM frames, checked once on construction."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from unfolded_vb.errors import InputError
from unfolded_vb.ofdm.checks import as_tensor, checked_geometry
from unfolded_vb.ofdm.constellation import Constellation
from unfolded_vb.ofdm.geometry import Geometry
from unfolded_vb.ofdm.modulations import PI_2_BPSK


class Frames:
    """Received grids and all that a receiver may know about them.

    The arguments are the keys of a frame file (docs/formats.md), as arrays or tensors. `constellation` gives
    custom points in place of `modulation`, and `antenna_mask` [antenna] is False for antennas to ignore.

    >>> import numpy as np
    >>> csi = np.ones((64, 1, 4), complex)
    >>> Frames(csi, subcarrier_spacing=312.5e3, carrier_frequency=5.2e9, array_shape=(4, 1))
    Frames(1 × 64 subcarriers × 1 symbols × 4×1 antennas, no data)

    Raises:
        InputError: an argument has the wrong shape, type or unit, or a used element is not finite.
    """

    y: Tensor  # [frame, subcarrier, symbol, antenna], 0 on elements and antennas that are not used
    pilots: Tensor  # [frame, subcarrier, symbol], 0 off the pilots; 1 on the measured elements of CSI
    data_mask: Tensor  # [frame, subcarrier, symbol]
    constellation: Constellation | None  # None: no data
    geometry: Geometry
    ue_position: Tensor | None  # [frame, 3]
    bs_position: Tensor  # [frame, 3]

    def __init__(
        self,
        y: Any,
        pilots: Any = None,
        *,
        subcarrier_spacing: Any,
        carrier_frequency: Any,
        array_shape: Any,
        modulation: str | None = None,
        constellation: Any = None,
        data_mask: Any = None,
        symbol_duration: Any = None,
        symbol_times: Any = None,
        antenna_spacing: Any = None,
        antenna_mask: Any = None,
        ue_position: Any = None,
        bs_position: Any = None,
    ) -> None:
        grid = _grid(y)
        self.geometry = checked_geometry(
            (grid.shape[1], grid.shape[2], grid.shape[3]),
            subcarrier_spacing=subcarrier_spacing,
            carrier_frequency=carrier_frequency,
            array_shape=array_shape,
            symbol_duration=symbol_duration,
            symbol_times=symbol_times,
            antenna_spacing=antenna_spacing,
        )
        if antenna_mask is not None:
            live = _mask("antenna_mask", as_tensor("antenna_mask", antenna_mask).flatten())
            if live.shape != grid.shape[3:] or not live.any():
                raise InputError(f"antenna_mask: expected {grid.shape[3]} values, at least one of them true")
            grid = torch.where(live.to(grid.device), grid, 0)
        self.constellation = _constellation(modulation, constellation)
        self.pilots, self.data_mask = _allocation(grid, pilots, data_mask, self.constellation is not None)
        self.y = _finite(grid, self.used)
        self.ue_position = None if ue_position is None else _position("ue_position", ue_position, grid)
        self.bs_position = _position("bs_position", (0, 0, 0) if bs_position is None else bs_position, grid)

    @property
    def pilot_mask(self) -> Tensor:
        return self.pilots != 0

    @property
    def used(self) -> Tensor:
        """[frame, subcarrier, symbol]: the elements that hold a pilot or data."""
        return self.pilot_mask | self.data_mask

    @property
    def modulation(self) -> str | None:
        return None if self.constellation is None else self.constellation.name

    @property
    def data_turn(self) -> Tensor | None:
        """[frame, subcarrier, symbol]: what π/2-BPSK turns each point by. None for other modulations."""
        return pi_2_turn(self.data_mask, self.y.dtype) if self.modulation == PI_2_BPSK else None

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
        columns, rows = self.geometry.array_shape
        return (
            f"Frames({len(self)} × {subcarriers} subcarriers × {symbols} symbols × "
            f"{columns}×{rows} antennas, {self.modulation or 'no data'})"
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
        return self._with({"y": _finite(y, self.used), "pilots": self.pilots.to(y.dtype)})

    def upright(self) -> "Frames":
        """The same frames with `data_turn` taken out of y, which leaves plain BPSK on the same channel."""
        if (turn := self.data_turn) is None:
            return self
        return self._with(
            {"y": self.y * turn.conj()[..., None], "constellation": Constellation.named("bpsk")}
        )

    def as_csi(self) -> "Frames":
        """The same grid taken as a measurement of the channel on every element."""
        return self._with(
            {"pilots": torch.ones_like(self.pilots), "data_mask": torch.zeros_like(self.data_mask)}
        )

    def without_data(self) -> "Frames":
        """The same frames with only their pilots in use."""
        blind = self._with({"data_mask": torch.zeros_like(self.data_mask), "constellation": None})
        return blind.with_grid(self.y)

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


def _grid(y: Any) -> Tensor:
    grid = as_tensor("y", y)
    if grid.ndim not in (3, 4) or grid.numel() == 0:
        raise InputError(f"y: expected shape [frame?, subcarrier, symbol, antenna], got {list(grid.shape)}")
    if not grid.is_complex():
        raise InputError("y: expected complex values (I + jQ), got real ones")
    grid = grid.to(torch.promote_types(grid.dtype, torch.complex64))
    return (grid if grid.ndim == 4 else grid[None]).contiguous()


def _constellation(modulation: str | None, points: Any) -> Constellation | None:
    if points is None:
        return None if modulation is None else Constellation.named(modulation)
    if modulation not in (None, "custom"):
        raise InputError(f"constellation: expected either its points or modulation {modulation!r}, not both")
    return Constellation.custom(as_tensor("constellation", points))


def _mask(key: str, value: Tensor) -> Tensor:
    if not ((value == 0) | (value == 1)).all():
        raise InputError(f"{key}: expected only true and false, or 1 and 0")
    return value != 0


def _per_element(key: str, value: Any, grid: Tensor) -> Tensor:
    tensor = as_tensor(key, value).to(grid.device)
    if tensor.shape not in (grid.shape[1:3], grid.shape[:3], (1, *grid.shape[1:3])):
        raise InputError(
            f"{key}: expected shape [frame?, subcarrier, symbol] = {list(grid.shape[1:3])} or "
            f"{list(grid.shape[:3])} to match y, got {list(tensor.shape)}"
        )
    return tensor


def _allocation(grid: Tensor, pilots: Any, data_mask: Any, has_data: bool) -> tuple[Tensor, Tensor]:
    """The pilots and the data mask, each with a frame axis."""
    if pilots is not None:
        known = _per_element("pilots", pilots, grid).to(grid.dtype)
        if not known.isfinite().all():
            raise InputError("pilots: expected finite values, with 0 off the pilots, got NaN or Inf")
        blind = ~(known != 0).any(-1).any(-1).expand(len(grid))
        if blind.all() or grid[blind].any():  # a dropped frame may be all zeros, its pilots too
            raise InputError(
                "pilots: expected at least one pilot (a non-zero value) in every frame, got none"
            )
    elif has_data:
        raise InputError("pilots: missing, but a modulation is given. Data cannot be detected with no pilots")
    else:
        known = (grid != 0).any(-1).to(grid.dtype)
    is_pilot = (known != 0).expand(grid.shape[:3])
    data = ~is_pilot if has_data else torch.zeros_like(is_pilot)
    if data_mask is not None:
        data = _mask("data_mask", _per_element("data_mask", data_mask, grid)).expand(grid.shape[:3])
        if not has_data and data.any():
            raise InputError("modulation: missing, but data_mask marks elements as data")
        if (data & is_pilot).any():
            raise InputError("data_mask: expected false on the pilots, but it marks some of them as data")
    return known.expand(grid.shape[:3]), data


def _finite(grid: Tensor, used: Tensor) -> Tensor:
    """The grid with its unused elements cleared; the others must be finite."""
    if not used.all():
        grid = torch.where(used[..., None], grid, 0)
    extremes = torch.stack(torch.view_as_real(grid.detach()).aminmax())
    if not extremes.isfinite().all():
        frame, subcarrier, symbol, antenna = (~grid.isfinite()).nonzero()[0].tolist()
        raise InputError(
            f"y: expected finite values on pilots and data, got NaN or Inf in frame {frame} at "
            f"subcarrier {subcarrier}, symbol {symbol}, antenna {antenna}"
        )
    return grid


def _position(key: str, value: Any, grid: Tensor) -> Tensor:
    position = as_tensor(key, value)
    if position.numel() == 3:
        position = position.reshape(1, 3)
    if position.shape not in ((1, 3), (len(grid), 3)) or position.is_complex():
        raise InputError(f"{key}: expected real shape [3] or [{len(grid)}, 3], got {list(position.shape)}")
    if not position.isfinite().all():
        raise InputError(f"{key}: expected finite coordinates, got NaN or Inf")
    return position.to(grid.device, torch.float64).expand(len(grid), 3)
