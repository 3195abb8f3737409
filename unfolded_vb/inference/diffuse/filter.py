"""The Gaussian posterior of a channel whose prior is a product of three correlations.

Grids are [frame, stream, antenna, subcarrier, symbol]. Where the measurements' precision is a product over
the axes too, prior and measurements are diagonal in the same modes, and the LMMSE estimate is one pass. Other
precisions take a few steps of conjugate gradients from there, and the variances stay those of the product.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded_vb.inference.diffuse.axes import Axis
from unfolded_vb.ofdm.tensors import abs2, cached_property, diagonalised, some

# Every direction has this share of the prior's power, which keeps its root invertible.
RIDGE = 1e-8
# A mode under this SNR adds nothing to the mean.
UNSEEN = 1e-2


@dataclass(frozen=True)
class Measurements:
    """A Gaussian likelihood of the channel h: ln p = 2 Re(hᴴΛ `drive`) − hᴴΛ `weigh`(h)."""

    precision: Tensor  # [frame, stream, subcarrier, symbol]
    drive: Tensor
    antennas: Tensor  # Λ, [frame, 1, antenna, antenna]
    coupling: Callable[[Tensor], Tensor] | None = None  # what the other streams' channels add to a drive

    def weigh(self, channel: Tensor) -> Tensor:
        own = channel * self._precision
        return own if self.coupling is None else own + self.coupling(channel)

    @cached_property
    def _precision(self) -> Tensor:
        return self.precision.to(self.drive.dtype)[:, :, None]

    @cached_property
    def marginals(self) -> tuple[Tensor, Tensor]:
        """Over the band and over time. Their product stands in for the `precision`."""
        per_symbol = self.precision.sum(2)
        return self.precision.sum(3), per_symbol / per_symbol.sum(2, keepdim=True).clamp_min(1e-30)

    @cached_property
    def product(self) -> Tensor:
        band, time = self.marginals
        return (band[..., None] * time[:, :, None]).to(self.drive.dtype)[:, :, None]

    @cached_property
    def is_product(self) -> bool:
        close = 100 * torch.finfo(self.precision.dtype).eps
        product, precision = self.product.real.detach(), self._precision.real.detach()
        return self.coupling is None and not some((product - precision).abs() > close * precision + 1e-8)

    def with_shares(self, share: Tensor) -> "Measurements":
        """For its `marginals` alone, if each symbol had only a `share` [frame, stream, symbol] of its own."""
        other, (band, time) = replace(self), self.marginals
        vars(other)["marginals"] = band, time * share
        return other

    def slope(self, channel: Tensor) -> Tensor:
        """What a `channel` leaves of the drive."""
        slope = torch.addcmul(self.drive, channel, self._precision, value=-1)
        return slope if self.coupling is None else slope - self.coupling(channel)

    def restated(self, channel: Tensor) -> Tensor:
        """The drive that leaves the same slope at `channel`, if the precision were that product."""
        if self.is_product and not self.precision.requires_grad:
            return self.drive
        return self.slope(channel).addcmul(channel, self.product)

    def gram(self, axis: int, columns: Tensor, steering: Tensor, at: slice = slice(None)) -> Tensor:
        """Of `columns` [any, index, column] on the indices `at` of an axis, under its part of that product.

        The result is [frame, stream, any, column, column].
        """
        if axis:  # these weights are diagonal, so the steering cancels
            return columns.mH @ (columns * self.marginals[axis - 1][:, :, None, at, None].to(columns.dtype))
        columns = steering[:, :, None, at, None] * columns
        return columns.mH @ self.antennas[:, :, None, at, at] @ columns


@dataclass(frozen=True)
class Modes:
    """Along one axis: directions in which the prior is white and the measurements are orthogonal."""

    atoms: Tensor  # [frame, stream, rank, cell]: each plane wave at its amplitude, in the axis's basis
    root: Tensor  # [frame, stream, rank, rank]: the Cholesky factor of the prior in that basis
    rotation: Tensor  # from there to the modes, the strongest last
    snr: Tensor  # [frame, stream, mode]
    basis: Tensor  # [index, rank]
    steering: Tensor  # [frame, stream, index, 1]

    @classmethod
    def of(cls, axis: Axis, spectrum: Tensor, steering: Tensor, gram: Tensor) -> "Modes":
        """`gram` is that of the axis's basis, under the `steering` and the measurements' weights."""
        atoms = axis.atoms * spectrum.double().sqrt()[:, :, None]
        prior = atoms @ atoms.mH
        prior.diagonal(0, 2, 3).add_(RIDGE * len(axis.basis) * spectrum.sum(2, keepdim=True))
        root = torch.linalg.cholesky_ex(prior).L
        # The modes' SNRs span more than single precision holds, and the weak ones must stay orthogonal.
        left = root.mH.to(torch.complex128)
        snr, rotation = diagonalised(left @ gram.to(left.dtype) @ left.mH, gram.dtype)
        return cls(atoms, root, rotation, snr.to(spectrum.dtype), axis.basis, steering[..., None])

    @cached_property
    def vectors(self) -> Tensor:
        """[frame, stream, index, mode]."""
        weights = self.root.to(self.rotation.dtype) @ self.rotation
        return (self.basis @ weights.to(self.basis.dtype)).mul_(self.steering)

    @cached_property
    def squares(self) -> Tensor:
        return abs2(self.vectors)


@dataclass(frozen=True)
class Filter:
    """Coefficients are [frame, stream, array mode, time mode, delay mode]. Their prior is CN(0, 1)."""

    modes: Sequence[Modes]  # of the array, delay and time
    seen: Measurements

    @cached_property
    def snr(self) -> Tensor:
        array, delay, time = (x.snr for x in self.modes)
        return (array[..., None] * time[:, :, None])[..., None] * delay[:, :, None, None]

    @cached_property
    def shrink(self) -> Tensor:
        """The coefficients' posterior variance."""
        return (1 + self.snr).reciprocal()

    @cached_property
    def listeners(self) -> list[Tensor]:
        """What `analysed` takes to correlate a drive with every mode."""
        array, delay, time = (x.vectors for x in self.modes)
        return [self.seen.antennas @ array, delay, time]

    def trimmed(self) -> "Filter":
        """Without the modes that the measurements hardly see. That is faster, but has no `variance`."""
        peaks, modes = [x.snr[..., -1:].detach() for x in self.modes], []
        for index, x in enumerate(self.modes):
            kept = x.snr * peaks[index - 1] * peaks[index - 2] > UNSEEN
            last = slice(-max(int(kept.sum(2).max()), 1), None)
            modes.append(
                replace(x, rotation=(x.rotation * kept[:, :, None])[..., last], snr=(x.snr * kept)[..., last])
            )
        return Filter(modes, self.seen)

    def channel(self, coefficients: Tensor) -> Tensor:
        array, delay, time = (x.vectors for x in self.modes)
        on_antennas = (array @ coefficients.flatten(3)).unflatten(3, coefficients.shape[3:])
        on_band = (on_antennas.flatten(2, 3) @ delay.mT).unflatten(2, on_antennas.shape[2:4])
        return (on_band.mT.flatten(2, 3) @ time.mT).unflatten(2, (array.shape[2], -1))

    def solve(self, before: Tensor, steps: int) -> tuple[Tensor, Tensor | None]:
        """The coefficients, and their channel if it was needed on the way.

        Conjugate gradients set out from the nearest channel to the one `before`, and each of the `steps` can
        only improve the fit. With none, `before` is a `restated` drive, which is taken as it is.
        """
        seen, shrink, over = self.seen, self.shrink, (2, 3, 4) if self.seen.coupling is None else (1, 2, 3, 4)
        if seen.is_product or not steps:
            mean = scaled(analysed(seen.drive if steps else before, self.listeners), shrink)
            if steps and seen.precision.requires_grad:  # the same values, but a product may not stay one
                mean = scaled(analysed(seen.restated(self.channel(mean).detach()), self.listeners), shrink)
            return mean, None
        mean = scaled(analysed(before * seen.product, self.listeners), shrink)
        channel, way, size = self.channel(mean), mean, None
        for _ in range(steps):
            rest = analysed(seen.slope(channel), self.listeners) - mean
            direction = scaled(rest, shrink)
            last, size = size, inner(rest, direction, over)
            way = direction if last is None else direction + scaled(way, size / (last + 1e-20))
            change = self.channel(way)
            loaded = (seen.antennas @ change.flatten(3)).view_as(change)
            length = size / (inner(way, way, over) + inner(loaded, seen.weigh(change), over) + 1e-20)
            mean, channel = mean + scaled(way, length), channel.addcmul(change, length.to(change.dtype))
        return mean, channel

    def variance(self) -> Tensor:
        """[frame, stream, array mode, subcarrier, symbol]: of the channel's weight on each array mode."""
        delay, time = (x.squares for x in self.modes[1:])
        on_band = (self.shrink.flatten(2, 3) @ delay.mT).unflatten(2, self.shrink.shape[2:4])
        return (on_band.mT.flatten(2, 3) @ time.mT).unflatten(2, on_band.shape[2:3] + delay.shape[2:3])


def analysed(grid: Tensor, columns: Sequence[Tensor | None]) -> Tensor:
    """Correlate a grid with `columns` [frame, stream, index, mode] along each axis that has any.

    The result has the coefficients' order of axes: array, time, delay.
    """
    array, delay, time = columns
    if time is not None:  # this leaves the least to do
        grid = (time.mH @ grid.flatten(2, 3).mT).mT.unflatten(2, grid.shape[2:4])
    if array is not None and 2 * array.shape[3] <= array.shape[2]:
        return analysed((array.mH @ grid.flatten(3)).unflatten(3, grid.shape[3:]), (None, delay, None))
    grid = grid.mT
    if delay is not None:
        grid = (delay.mH @ grid.flatten(2, 3).mT).mT.unflatten(2, grid.shape[2:4])
    return grid if array is None else (array.mH @ grid.flatten(3)).unflatten(3, grid.shape[3:])


def scaled(z: Tensor, factor: Tensor) -> Tensor:
    """A complex `z` times a real `factor`."""
    return z * factor.to(z.dtype)


def inner(first: Tensor, second: Tensor, over: tuple[int, ...]) -> Tensor:
    """Re Σ first* second, keeping the axes."""
    return (first.conj() * second).sum(over, keepdim=True).real
