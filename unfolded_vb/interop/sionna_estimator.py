"""The receiver as a channel estimator for Sionna's OFDM and PUSCH receivers."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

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

    @classmethod
    def for_pusch(
        cls,
        transmitter: Any,
        array: Any,
        carrier_frequency: float,
        receiver: Callable[[Frames], Estimate] | None = None,
        *,
        symbol_times: Any = None,
    ) -> "SionnaChannelEstimator":
        """The estimator for a single-layer `PUSCHTransmitter`, to pass to `PUSCHReceiver`.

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
        return self.receiver(self.layout.frames(y))

    def call(self, y: Tensor, no: Any = None) -> tuple[Tensor, Tensor]:
        """`h_hat` and `err_var`, both [batch, receiver, antenna, 1, 1, symbol, effective subcarrier]."""
        estimate = self.estimate(y)
        h_hat = self.layout.sionna_channel(estimate.channel)
        variance = estimate.channel_variance.to(self.dtype)[..., None].expand(estimate.channel.shape)
        shape = (*y.shape[:2], *h_hat.shape[2:])
        return h_hat.reshape(shape), self.layout.sionna_channel(variance).reshape(shape)
