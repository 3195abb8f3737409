"""What was really sent and what the channel really was. No receiver sees it."""

from dataclasses import dataclass, fields, replace

from torch import Tensor

from unfolded_vb.ofdm.tensors import Batched


@dataclass(frozen=True, repr=False)
class Truth(Batched):
    """The true values of an Estimate's fields, under the same names and in the same path order.

    Shapes and units are those of `Estimate`. With streams, all but `noise_variance` have a stream axis after
    the frame axis.
    """

    channel: Tensor
    symbols: Tensor
    bits: Tensor  # [frame, subcarrier, symbol, bit], 0 off the data
    noise_variance: Tensor
    timing_offset: Tensor
    cfo: Tensor
    num_paths: Tensor
    gain: Tensor
    azimuth: Tensor
    elevation: Tensor
    delay: Tensor
    doppler: Tensor
    velocity: Tensor
    moving: Tensor
    position: Tensor
    # [frame, stream?, path, group]: the gain at each antenna group of `Geometry.manifold`, where there are
    # several. It takes the place of `gain` in the channel's formula, with the frames' `Geometry.positions`.
    group_gain: Tensor | None = None
    distance: Tensor | None = None  # from the array's origin to the last bounce; only with curved wavefronts
    # Only where the scene moves on within a frame. They are the mean rates over its first half.
    acceleration: Tensor | None = None
    delay_rate: Tensor | None = None
    clutter_points: Tensor | None = None  # [frame, stream?]: in the channel but not among the paths, if any

    def __len__(self) -> int:
        return self.channel.shape[0]

    @property
    def num_streams(self) -> int | None:
        """None without a stream axis."""
        return self.channel.shape[1] if self.channel.ndim == 5 else None

    def stream(self, index: int) -> "Truth":
        """One stream's truth, without a stream axis. `bits` keeps the length of the largest modulation."""
        if not self.num_streams:
            return self
        return replace(self, **{k: x[:, index] for k, x in self.as_dict().items() if k != "noise_variance"})

    def as_dict(self) -> dict[str, Tensor]:
        """The fields that are present, by name."""
        return {f.name: value for f in fields(self) if (value := getattr(self, f.name)) is not None}
