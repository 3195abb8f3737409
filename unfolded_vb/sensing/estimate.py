"""What every receiver returns."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from unfolded_vb.ofdm.tensors import Batched, pad_to

PATH_KEYS = (
    "gain",
    "azimuth",
    "elevation",
    "delay",
    "doppler",
    "azimuth_std",
    "elevation_std",
    "delay_std",
    "doppler_std",
    "velocity",
    "moving",
    "position",
    "position_covariance",
    "path_evidence",
    "distance",
    "distance_std",
    "acceleration",
    "delay_rate",
)
RADIO_KEYS = ("antenna_gain", "subcarrier_gain", "symbol_gain")
GRID_KEYS = ("channel", "channel_variance", "symbols", "llr", *RADIO_KEYS)
# With streams, all other fields have a stream axis after the frame axis.
SHARED_KEYS = (
    "noise_variance",
    "explained",
    "empty",
    "damaged",
    "interference",
    "num_layers",
    "antenna_gain",
    "subcarrier_gain",
)


@dataclass(frozen=True, repr=False)
class Estimate(Batched):
    """Data, channel, offsets and paths, named as in the result file (docs/formats.md), in SI units.

    Every tensor starts with the frame axis. The path axis lists the direct path first, if there is one, then
    the others by falling power, and is padded with NaN. What a frame cannot show is NaN. Frames with
    `num_streams` give each field a stream axis after the frame axis, unless the streams share its value, as
    they do the noise.
    """

    channel: Tensor  # [subcarrier, symbol, antenna]
    channel_variance: Tensor  # [subcarrier, symbol], error variance of `channel`, mean over antennas
    symbols: Tensor  # [subcarrier, symbol]
    llr: Tensor  # [subcarrier, symbol, bit], ln P(1)/P(0)

    noise_variance: Tensor
    timing_offset: Tensor
    timing_offset_std: Tensor
    cfo: Tensor
    cfo_std: Tensor
    num_paths: Tensor

    gain: Tensor  # [path], as are the fields down to `moving`
    azimuth: Tensor
    elevation: Tensor
    delay: Tensor
    doppler: Tensor
    azimuth_std: Tensor
    elevation_std: Tensor
    delay_std: Tensor
    doppler_std: Tensor
    velocity: Tensor
    moving: Tensor

    explained: Tensor  # share of the received energy that symbols times channel account for
    empty: Tensor  # the frame is all zeros
    timing_doubtful: Tensor  # the path that anchors the timing offset may not be the direct one
    cfo_doubtful: Tensor  # no static cluster anchors the CFO
    delay_aliased: Tensor  # only pilots were used, and they fix delays modulo less than a symbol
    doppler_aliased: Tensor  # likewise for Doppler and the symbol rate
    ici_limited: Tensor  # leakage between subcarriers, at the estimated CFO, outweighs the noise

    position: Tensor | None = None  # [path, 3]; only with `ue_position`, or on an array with a near field
    symbol_timing_offset: Tensor | None = None  # [symbol]; only with per-symbol offsets
    symbol_phase: Tensor | None = None  # [symbol], at subcarrier 0; only with per-symbol offsets
    num_layers: Tensor | None = None  # layers run; only from the VB receivers
    dense_share: Tensor | None = None  # share of the channel's energy in dense multipath; likewise
    # The radio's own response, 1 where none is found. `channel` includes it, and the paths do not. Likewise.
    antenna_gain: Tensor | None = None  # [antenna]
    subcarrier_gain: Tensor | None = None  # [subcarrier]
    symbol_gain: Tensor | None = None  # [symbol]
    interference: Tensor | None = None  # something other than the frame's own signal stands above the noise
    # Every receiver sets these two. They are None only in results of release 0.1.
    data_doubtful: Tensor | None = None  # the LLRs cannot be trusted at their face value
    angle_aliased: Tensor | None = None  # another direction explains a listed path as well
    crc_ok: Tensor | None = None  # only from a waveform that has a decoder
    work_capped: Tensor | None = None  # it stopped at its limit of work; only from the VB receivers
    damaged: Tensor | None = None  # a file's frame could not be used, and is `empty`; false unless given
    position_covariance: Tensor | None = None  # [path, 3, 3], in m²; only with `position`
    path_evidence: Tensor | None = None  # [path], nats by which the frame is likelier with it than without
    distance: Tensor | None = None  # [path], to the last bounce, by the wavefront's curvature where it shows
    distance_std: Tensor | None = None
    # [path]: how `velocity` and `delay`, which are those of the first symbol, change each second, if it shows
    acceleration: Tensor | None = None
    delay_rate: Tensor | None = None

    def __post_init__(self) -> None:
        if self.damaged is None:  # receivers, and the files of earlier releases, know only usable frames
            object.__setattr__(self, "damaged", torch.zeros_like(self.empty, dtype=torch.bool))

    def __len__(self) -> int:
        return self.channel.shape[0]

    def __repr__(self) -> str:
        return f"Estimate(channel {list(self.channel.shape)}, up to {int(self.num_paths.max())} paths)"

    @property
    def num_streams(self) -> int | None:
        """None without a stream axis."""
        return self.channel.shape[1] if self.channel.ndim == 5 else None

    @property
    def located(self) -> bool:
        """Whether the frames have what positions take: an angle, and a `ue_position` or a `distance`."""
        angled = (self.azimuth.isfinite() | self.elevation.isfinite()).any()
        return self.position is not None and bool(angled & self.position.isfinite().any())

    def stream(self, index: int) -> "Estimate":
        """One stream's estimate, without a stream axis."""
        if not self.num_streams:
            return self
        own = {key: x[:, index] for key, x in self.as_dict().items() if key not in SHARED_KEYS}
        width = max(int(own["num_paths"].max()), 1)
        return replace(self, **{key: x[:, :width] if key in PATH_KEYS else x for key, x in own.items()})

    def as_dict(self) -> dict[str, Tensor]:
        """The fields that are present, by name."""
        return {f.name: value for f in fields(self) if (value := getattr(self, f.name)) is not None}

    @classmethod
    def concatenate(cls, parts: Sequence["Estimate"]) -> "Estimate":
        """Join estimates along the frame axis, padding the path axis to the longest."""
        if len(parts) == 1:
            return parts[0]
        return cls(**{key: torch.cat(values) for key, values in _padded(parts).items()})

    @classmethod
    def of_streams(cls, parts: Sequence["Estimate"]) -> "Estimate":
        """Join estimates along a new stream axis. What streams share is taken from the first."""
        fields = _padded(parts).items()
        return cls(**{key: x[0] if key in SHARED_KEYS else torch.stack(x, 1) for key, x in fields})


def _padded(parts: Sequence[Estimate]) -> dict[str, list[Tensor]]:
    """Each field of all `parts`, with as many paths and bits as any has."""
    axis, columns = 2 if parts[0].num_streams else 1, {}
    width, bits = max(part.gain.shape[axis] for part in parts), max(part.llr.shape[-1] for part in parts)
    for key in parts[0].as_dict():
        values = [getattr(part, key) for part in parts]
        if key in PATH_KEYS:
            values = [pad_to(x, width, False if key == "moving" else torch.nan, axis) for x in values]
        columns[key] = [pad_to(x, bits, 0, -1) for x in values] if key == "llr" else values
    return columns
