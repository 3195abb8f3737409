"""Frames of any number of streams, as the network takes them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from unfolded_vb.inference.model.learnt import ANALYTIC, LearntPriors
from unfolded_vb.inference.model.observation import DEFAULT_FALSE_ALARM, Allocation, Observation
from unfolded_vb.inference.model.pilots import check_distinct, shared_lattice
from unfolded_vb.ofdm.constellation import Constellation
from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.ofdm.lattice import Lattice
from unfolded_vb.ofdm.tensors import Batched, abs2, cached_property, times
from unfolded_vb.sensing.offsets import known_steps


@dataclass(frozen=True)
class Overlap:
    """The elements on which just these streams have data."""

    streams: list[int]
    elements: Tensor  # subcarrier × symbols + symbol


@dataclass(frozen=True)
class Layout:
    """What each stream sends where. The masks are [stream, subcarrier, symbol]."""

    is_pilot: Tensor
    is_data: Tensor
    constellations: tuple[Constellation, ...]
    transmitters: tuple[list[int], ...]  # the streams of each
    shared: tuple[Lattice, ...]  # see `shared_lattice`
    turn: Tensor | None  # of π/2-BPSK
    allocations: dict[tuple[int, ...], Allocation] = field(default_factory=dict)  # of the views, once made

    @cached_property
    def owners(self) -> list[int]:
        """The place in `transmitters` of each stream."""
        places = {stream: index for index, streams in enumerate(self.transmitters) for stream in streams}
        return [places[stream] for stream in range(len(places))]

    @cached_property
    def lattices(self) -> list[Lattice]:
        """Of each stream's pilots."""
        return [Lattice.of(mask) for mask in self.is_pilot]

    @cached_property
    def training(self) -> Tensor:
        """[stream, 1, symbol]: the symbols with many pilots. The others' pilots are tones."""
        counts = self.is_pilot.sum(1, keepdim=True)
        return 2 * counts >= counts.amax(2, keepdim=True)

    @cached_property
    def has_tones(self) -> bool:
        return bool((self.is_pilot & ~self.training).any())

    @cached_property
    def trains_in_time(self) -> bool:
        """Whether every stream has training symbols far enough apart to show how its channel moves."""
        return _runs_in_time(self.is_pilot & self.training) > 1

    @cached_property
    def pilot_runs(self) -> int:
        """In how many places in time every stream has pilots, its tones included."""
        return _runs_in_time(self.is_pilot)

    @cached_property
    def only_pilots(self) -> Tensor:
        """[subcarrier, symbol]: where all that was sent is known."""
        return self.is_pilot.any(0) & ~self.is_data.any(0)

    @cached_property
    def collides(self) -> bool:
        """Whether any element holds pilots of two streams."""
        return bool((self.is_pilot.sum(0) > 1).any())

    @cached_property
    def overlaps(self) -> list[Overlap]:
        flags = 2 ** torch.arange(len(self.is_data), device=self.is_data.device)
        codes = (self.is_data.flatten(1) * flags[:, None]).sum(0)
        return [
            Overlap((code & flags).nonzero()[:, 0].tolist(), (codes == code).nonzero()[:, 0])
            for code in codes[codes > 0].unique()
        ]

    @cached_property
    def data_power(self) -> Tensor:
        """⟨|x|²⟩ on the data, before anything is received."""
        if not self.constellations:
            return self.is_data.float()
        return (
            self.is_data
            * torch.stack([x.power for x in self.constellations]).to(self.is_data.device)[:, None, None]
        )


@dataclass(frozen=True)
class Received(Batched):
    """A batch of frames with one layout, at unit power. One stream has a stream axis of length 1.

    Attributes:
        y: [frame, antenna, subcarrier, symbol], the received grid.
        pilots: [frame, stream, subcarrier, symbol], 0 where a stream has none.
        prior: [frame, stream, subcarrier, symbol, bit], what a decoder knows as LLRs; or None.
    """

    layout: Layout
    whole: Observation  # the grid, with all streams taken as one
    pilots: Tensor  # [frame, stream, subcarrier, symbol]
    prior: Tensor | None  # [frame, stream, subcarrier, symbol, bit]: what a decoder knows, as LLRs
    use_data: bool = True  # False: the channel is learnt from the pilots alone
    known: Tensor | None = None  # [frame, stream, 2]: each stream's, see `Observation`

    @classmethod
    def of(
        cls,
        frames: Frames,
        *,
        centred: bool = True,
        use_data: bool = True,
        priors: LearntPriors = ANALYTIC,
        false_alarm: float = DEFAULT_FALSE_ALARM,
    ) -> "Received":
        if frames.num_streams == 1:
            frames = frames.stream(0)
        frames, labels = frames.upright(), frames.transmitter
        pilots, is_data, prior, turn = (
            x if x is None or frames.num_streams else x[:, None]
            for x in (frames.pilots, frames.data_mask, frames.prior_llr, frames.data_turn)
        )
        assert pilots is not None
        assert is_data is not None
        shared: Sequence[Lattice] = [Lattice(1, 1)] * len(labels)
        if ((is_pilot := (pilots != 0).any(0)).sum(0) > 1).any():
            check_distinct(pilots)
            shared = [shared_lattice(pilots, stream) for stream in range(len(labels))]
        layout = Layout(
            is_pilot,
            is_data.any(0),
            frames.constellations,
            tuple([s for s, label in enumerate(labels) if label == own] for own in sorted(set(labels))),
            tuple(shared),
            None if turn is None else turn[is_data.flatten(1).sum(1).argmax()],
        )
        whole = Observation.of(frames.as_one_stream(), centred=centred, priors=priors)
        # False paths are a Poisson process, which the transmitters share.
        false_paths = -math.log1p(-false_alarm) / len(layout.transmitters)
        whole = replace(whole, allocation=replace(whole.allocation, false_paths=false_paths))
        known = None
        if not (frames.known_timing_offset is frames.known_cfo is None):
            known = known_steps(frames).view(len(frames), -1, 2)
            whole = whole if frames.num_streams else replace(whole, known=known[:, 0])
        return cls(layout, whole, pilots.contiguous(), prior, use_data, known)

    def __len__(self) -> int:
        return len(self.whole)

    @property
    def num_streams(self) -> int:
        return self.pilots.shape[1]

    @property
    def has_data(self) -> bool:
        """Whether there is data to learn the channel from."""
        return self.use_data and bool(self.layout.overlaps)

    @property
    def extrapolates(self) -> bool:
        """Whether a hop has pilots at one time only, so that the data alone shows how its channel moves."""
        return self.layout.pilot_runs <= len(self.whole.allocation.hops.firsts)

    @cached_property
    def fitted(self) -> Observation:
        """The elements from which the channel is learnt."""
        return self.whole if self.use_data else self.whole.without_data()

    @cached_property
    def y(self) -> Tensor:
        """[frame, antenna, subcarrier, symbol]. Sums over a few antennas are far faster in this order."""
        return self.whole.rows(slice(None)).permute(0, 3, 1, 2).contiguous()

    @cached_property
    def power(self) -> Tensor:
        """⟨|x|²⟩ [frame, stream, subcarrier, symbol], before anything is received."""
        return abs2(self.pilots) + self.layout.data_power.to(self.whole.power) * self.whole.present[:, None]

    def pilots_alone(self, mask: Tensor | None = None) -> "Received":
        """Without the data, and with only the pilots in a `mask` that broadcasts to theirs."""
        layout = self.layout if mask is None else replace(self.layout, is_pilot=self.layout.is_pilot & mask)
        other = replace(self, layout=layout, pilots=times(self.pilots, mask), use_data=False)
        vars(other)["y"] = self.y
        return other


def _runs_in_time(pilots: Tensor) -> int:
    """The fewest that any stream has. Neighbouring symbols count as one, unless they fill the frame."""
    held = pilots.any(1)
    runs = (held[:, 1:] & ~held[:, :-1]).sum(1) + held[:, 0]
    return int(torch.where(held.all(1), max(held.shape[1], 2), runs).min())
