"""The receiver as a channel estimator and as a detector for Sionna's OFDM and PUSCH receivers."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from unfolded_vb.errors import InputError
from unfolded_vb.inference.receiver import Receiver
from unfolded_vb.interop.sionna_layout import SionnaLayout
from unfolded_vb.io.extras import require
from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.ofdm.modulations import NR_MODULATIONS
from unfolded_vb.sensing.estimate import Estimate

if TYPE_CHECKING:
    from sionna import phy
else:
    phy = require("sionna.phy", "sionna")


class SionnaChannelEstimator(phy.ofdm.BaseChannelEstimator):
    """A Sionna channel estimator that also learns from the data: `h_hat, err_var = estimator(y, no)`.

    It needs no covariances, and it estimates the noise itself, so `no` is not read.

    Args:
        layout: the link. Without a modulation, only its pilots are used.
        receiver: any function from Frames to an Estimate; by default `Receiver()`.
    """

    def __init__(self, layout: SionnaLayout, receiver: Callable[[Frames], Estimate] | None = None) -> None:
        if not isinstance(layout, SionnaLayout):
            raise InputError(
                "layout: expected SionnaLayout(resource_grid, array, carrier_frequency, modulation), "
                f"got {type(layout).__name__}"
            )
        grid = layout.resource_grid
        super().__init__(grid, precision=grid.precision, device=grid.device)
        self.layout = layout
        self.receiver = Receiver() if receiver is None else receiver
        self._last: tuple[Tensor, Tensor] | None = None  # a grid, and its LLRs until a detector takes them

    @classmethod
    def for_pusch(
        cls,
        transmitter: Any,
        array: Any = None,
        carrier_frequency: float | None = None,
        receiver: Callable[[Frames], Estimate] | None = None,
        *,
        symbol_times: Any = None,
    ) -> "SionnaChannelEstimator":
        """The estimator for the users and layers of a `PUSCHTransmitter`, to pass to `PUSCHReceiver`.

        With codebook precoding it estimates the precoded channel, as Sionna's own estimators do.
        """
        if not isinstance(transmitter, phy.nr.PUSCHTransmitter):
            raise InputError(f"transmitter: expected a PUSCHTransmitter, got {type(transmitter).__name__}")
        # The transmitter has no public modulation; PUSCHReceiver reads this attribute too.
        bits = int(transmitter._num_bits_per_symbol)
        modulation = NR_MODULATIONS.get(bits, f"{2**bits}qam")
        grid = transmitter.resource_grid
        layout = SionnaLayout(grid, array, carrier_frequency, modulation, symbol_times=symbol_times)
        return cls(layout, receiver)

    def estimate(self, y: Tensor) -> Estimate:
        """All that the receiver finds in Sionna's `y`, in our layout: LLRs, offsets and paths too."""
        estimate = self.receiver(self.layout.frames(y))
        if self.layout.carrier_frequency is None:
            return replace(estimate, velocity=torch.full_like(estimate.velocity, torch.nan))
        return estimate

    def call(self, y: Tensor, no: Any = None) -> tuple[Tensor, Tensor]:
        """`h_hat` and `err_var`, both [batch, receiver, antenna, transmitter, layer, symbol, subcarrier]."""
        estimate = self.estimate(y)
        self._last = y.detach().clone(), estimate.llr
        h_hat = self.layout.sionna_channel(estimate.channel)
        variance = estimate.channel_variance.to(self.dtype)[..., None].expand(estimate.channel.shape)
        shape = (*y.shape[:2], *h_hat.shape[2:])
        return h_hat.reshape(shape), self.layout.sionna_channel(variance).reshape(shape)

    def llr(self, y: Tensor) -> Tensor:
        """Each receiver's LLRs of every stream: [batch, receiver, transmitter, layer, coded bit].

        Right after a call on the same `y`, the receiver does not run again.
        """
        last, self._last = self._last, None
        llr = last[1] if last is not None and torch.equal(last[0], y) else self.estimate(y).llr
        if not llr.shape[-1]:
            raise InputError("modulation: expected one in the layout, since there are no LLRs without it")
        return self.layout.sionna_llr(llr).unflatten(0, y.shape[:2])


class SionnaDetector(phy.Block):
    """An estimator's own joint detection as a Sionna detector: `llr = detector(y, h_hat, err_var, no)`.

    The LLRs are [batch, transmitter, layer, coded bit]. Only `y` is read, as the receiver knows the channel's
    errors and the noise better than the other three can tell it.

    Args:
        stream_management: which receiver decodes which stream. One receiver needs none.
    """

    def __init__(self, estimator: SionnaChannelEstimator, stream_management: Any = None) -> None:
        if not isinstance(estimator, SionnaChannelEstimator):
            raise InputError(f"estimator: expected a SionnaChannelEstimator, got {type(estimator).__name__}")
        super().__init__(precision=estimator.precision, device=estimator.device)
        grid = estimator.layout.resource_grid
        shape = grid.num_tx, grid.num_streams_per_tx
        decodes = torch.ones(1, *shape) if stream_management is None else stream_management.stream_association
        if tuple(decodes.shape[1:]) != shape:
            raise InputError(
                "stream_management: expected the grid's {} transmitters with {} streams each".format(*shape)
            )
        self.estimator, self._decodes = estimator, torch.as_tensor(decodes).bool()

    def call(self, y: Tensor, h_hat: Any = None, err_var: Any = None, no: Any = None) -> Tensor:
        """The LLRs of `y` [batch, receiver, antenna, symbol, fft_size]."""
        if y.ndim == 5 and y.shape[1] != len(self._decodes):
            raise InputError(f"stream_management: expected one for the {y.shape[1]} receivers that y holds")
        llr = self.estimator.llr(y)
        return torch.where(self._decodes.to(llr.device)[..., None], llr, 0).sum(1).to(self.dtype)
