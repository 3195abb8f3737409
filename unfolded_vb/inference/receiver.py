"""The receiver: Frames in, Estimate out."""

import os
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from itertools import cycle, islice, pairwise
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn

from unfolded_vb.errors import InputError
from unfolded_vb.inference import checkpoint
from unfolded_vb.inference.fixed import FixedReceiver
from unfolded_vb.inference.ici import without_leakage
from unfolded_vb.inference.layer import CaviLayer
from unfolded_vb.inference.methods import METHODS
from unfolded_vb.inference.model.learnt import LearntPriors
from unfolded_vb.inference.model.observation import DEFAULT_FALSE_ALARM
from unfolded_vb.inference.model.received import Received
from unfolded_vb.inference.model.von_mises import ModeSearch
from unfolded_vb.inference.report import report
from unfolded_vb.inference.state import State
from unfolded_vb.inference.unrolling import unroll
from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.sensing.estimate import Estimate

DEFAULT_MAX_PATHS = 48
MAX_PATHS, MAX_LAYERS = 256, 1000
# Frames go through in chunks of about this many values: sixteen frames of the paper's size.
CHUNK_VALUES, CHUNK_FRAMES = 16 * 1024 * 10 * 64, 64
MESSAGES_OVER_PATHS = 12
# The layers that show the CFO of a frame with leakage, on which they would never come to rest.
ROUGH_LAYERS = 2


class Receiver(nn.Module):
    """Joint estimation and detection by variational Bayes. As constructed, it is the analytic algorithm.

    >>> from unfolded_vb import Scenario, simulate
    >>> frames, truth = simulate(Scenario(num_subcarriers=256, pilot_spacing=4, array_shape=(4, 4)))
    >>> estimate = Receiver()(frames)
    >>> int(estimate.num_paths), bool((estimate.symbols == truth.symbols).all())
    (6, True)

    Args:
        method: "jed-vb", "jed-vb-paper" (Algorithm 1 as published) or "pilot-vb" (no use of the data).
        layers: run exactly this many. By default each frame runs until it has converged, and
            "jed-vb-paper" runs 20.
        offsets: "constant", or "per-symbol" where each symbol has a timing and a phase of its own.
        remove_ici: undo the leakage between subcarriers that the CFO causes.
        max_paths: the most paths in a frame; the dense multipath term takes the rest. With 0
            the network has no path step, and gives the channel, the LLRs, the noise and the flags.
        false_alarm: the chance that a frame lists a path that is not there. A higher one finds weaker
            paths. The radio's factors have a test of their own, and "jed-vb-paper" has none.
        learn: what training may change: "damping" (or one factor's, such as "damping_delay"), "gain_prior",
            "noise_prior", "doppler_prior", "temperature", which need `layers`; and the shared priors,
            "profiles" (or one, such as "delay_profile"), "radio_prior", "detector_damping" and
            "spectra", a small network on the diffuse term's spectra.
        tied: all layers share their parameters.
        damping: "exact", or "confidence" to divide each step by mean |x̂|².
        mode_search: how "jed-vb-paper" finds a mode: "fft", or Heuristic 2's "mixture".

    Raises:
        InputError: an option is unknown, or the frames cannot support it.
    """

    def __init__(
        self,
        method: str = "jed-vb",
        *,
        layers: int | None = None,
        offsets: str = "constant",
        remove_ici: bool = False,
        max_paths: int = DEFAULT_MAX_PATHS,
        false_alarm: float = DEFAULT_FALSE_ALARM,
        learn: Iterable[str] = (),
        tied: bool = False,
        damping: str = "exact",
        mode_search: ModeSearch = "fft",
    ) -> None:
        super().__init__()
        _check_choice("method", method, METHODS)
        _check_choice("offsets", offsets, ("constant", "per-symbol"))
        _check_choice("damping", damping, ("exact", "confidence"))
        _check_choice("mode_search", mode_search, ("fft",) if METHODS[method].joint else ("fft", "mixture"))
        checked_max_paths(max_paths, method)
        learn = [learn] if isinstance(learn, str) else list(learn)
        in_layers = [name for name in learn if name not in LearntPriors.NAMES]
        if layers is not None:
            _check_count("layers", layers, MAX_LAYERS)
        elif in_layers:
            raise InputError(f"layers: expected a number of layers for a receiver that learns {in_layers[0]}")
        if remove_ici and offsets == "per-symbol":
            raise InputError("remove_ici: needs constant offsets, since per-symbol phases hide the CFO")

        settings = METHODS[method]
        settings = settings if settings.joint else replace(settings, mode_search=mode_search)
        self.method, self.offsets, self.remove_ici, self.max_paths = method, offsets, remove_ici, max_paths
        self.false_alarm = checked_false_alarm(false_alarm, method)
        self.mode_search, self.depth, self.tied = mode_search, layers, tied or layers is None
        layer_list = [CaviLayer(settings, in_layers) for _ in range(1 if self.tied else layers or 1)]
        self.layers = nn.ModuleList(layer_list)
        self.priors = LearntPriors(learn)
        if damping == "confidence":
            for layer in layer_list:
                layer.tuning.scale_by_confidence()

    @classmethod
    def from_checkpoint(
        cls, name_or_path: str | os.PathLike[str], *, layers: int | None = None, **options: Any
    ) -> "Receiver":
        """A trained receiver: "default", "link", "nr", "paper", or the path of a file that training wrote.

        Args:
            layers: run only the first so many.
            options: any other argument of `Receiver`, such as `offsets`, or `learn` to train on.
        """
        config, weights = checkpoint.read(name_or_path)
        if (needed := checkpoint.variant_of(name_or_path)) not in (None, *(x.__name__ for x in cls.__mro__)):
            raise InputError(f"{name_or_path}: it is of the class {needed}, so call {needed}.from_checkpoint")
        try:
            whole = cls(**config)
            whole.load_state_dict(weights)
        except (InputError, RuntimeError, TypeError) as error:
            raise InputError(
                f"{name_or_path}: its config and weights do not make a receiver: {error}"
            ) from error
        if layers is not None:
            options["layers"] = layers
        receiver = cls(**config | options)
        if len(receiver.layers) > len(whole.layers) and not whole.tied:
            raise InputError(f"layers: expected at most the {whole.depth} of {name_or_path}, got {layers}")
        for layer, trained in zip(receiver.layers, [*whole.layers] * len(receiver.layers), strict=False):
            layer.load_state_dict(trained.state_dict())
        shared = {name: x for name, x in whole.state_dict().items() if not name.startswith("layers.")}
        receiver.load_state_dict(shared, strict=False)
        return receiver

    def checkpoint(self) -> dict[str, Any]:
        """What `torch.save` should write for `from_checkpoint` to read."""
        config: dict[str, Any] = {
            "method": self.method,
            "layers": self.depth,
            "tied": self.tied,
            "offsets": self.offsets,
            "remove_ici": self.remove_ici,
            "max_paths": self.max_paths,
        }
        config |= {"mode_search": self.mode_search} if self.mode_search != "fft" else {}
        config |= {"false_alarm": self.false_alarm} if self.false_alarm != DEFAULT_FALSE_ALARM else {}
        return checkpoint.pack(
            config, self.state_dict(), None if type(self) is Receiver else type(self).__name__
        )

    def fixed(self, frames: Frames) -> nn.Module:
        """A module from `y` to `(llr, channel)` for the layout of `frames`.

        With `max_paths=0`, `torch.export` takes it.
        """
        if self.depth is None:
            raise InputError("layers: expected a fixed number of layers, such as Receiver(layers=4)")
        return FixedReceiver(self, _checked_frames(frames))

    def forward(self, frames: Frames, start: Estimate | None = None) -> Estimate:
        """Estimate each frame.

        Args:
            start: an earlier estimate of these frames, to go on from, as with a new `prior_llr`. Where its
                channel does not explain a frame, its paths are a prediction, at offsets yet to be found.
        """
        _checked_frames(frames)
        if self.offsets == "per-symbol" and not (frames.known_timing_offset is frames.known_cfo is None):
            raise InputError("offsets: expected constant, since known offsets hold for a whole frame")
        if start is not None and not (
            isinstance(start, Estimate)
            and (len(start), start.num_streams) == (len(frames), frames.num_streams)
        ):
            raise InputError(
                f"start: expected an Estimate with the frames and streams of {frames}, got {start}"
            )
        return Estimate.concatenate(
            [
                self._estimate(frames[part], start and start[part])
                for part in _runs(frames, not self.max_paths)
            ]
        )

    def observe(self, frames: Frames) -> Received:
        """The `frames` as the layers take them. Their pilots and data must lie on the same elements."""
        settings = METHODS[self.method]
        return Received.of(
            frames,
            centred=settings.centred,
            use_data=settings.use_data,
            priors=self.priors,
            false_alarm=self.false_alarm,
        )

    def unroll(self, obs: Received, start: Estimate | None = None) -> Iterator[tuple[State, Tensor]]:
        """The state after each layer, and the frames that this layer worked on."""
        method = METHODS[self.method]
        return unroll(
            [*islice(cycle(self.layers), self.depth or method.max_layers)] if self.tied else [*self.layers],
            obs,
            method,
            per_symbol=self.offsets == "per-symbol",
            max_paths=self.max_paths,
            stop_early=self.depth is None,
            earlier=start,
        )

    def _estimate(self, frames: Frames, start: Estimate | None = None) -> Estimate:
        if not frames.pilot_mask.any():  # dropped frames: all zeros, so any mask tells the same
            estimate = self._estimate(frames.as_csi())
            return replace(estimate, symbols=torch.zeros_like(estimate.symbols))
        if not self.remove_ici:
            return self._run(frames, start)
        estimate = self._run(without_leakage(frames, partial(self._run, most=ROUGH_LAYERS)), start)
        return replace(estimate, ici_limited=torch.zeros_like(estimate.ici_limited))

    def _run(self, frames: Frames, start: Estimate | None = None, most: int | None = None) -> Estimate:
        obs, method = self.observe(frames), METHODS[self.method]
        num_layers = torch.zeros_like(obs.whole.unit, dtype=torch.long)
        inputs = [
            frames.y,
            frames.pilots,
            frames.prior_llr,
            frames.geometry.live_positions,
            *self.parameters(),
        ]
        inputs += [*(x.levels for x in frames.constellations), *(start.as_dict().values() if start else ())]
        wanted = torch.is_grad_enabled() and any(x is not None and x.requires_grad for x in inputs)
        wanted |= torch.compiler.is_exporting()
        # Most operations here are small, and inference mode takes a fifth off the cost of each.
        with nullcontext() if wanted else torch.inference_mode():
            for q, running in islice(self.unroll(obs, start), most):  # noqa: B007
                num_layers += running
        estimate = report(q, obs, frames, num_layers)
        capped = (num_layers == method.max_layers) & (self.depth is None and method.adaptive)
        return replace(
            estimate, work_capped=capped[:, None].repeat(1, obs.num_streams) if frames.num_streams else capped
        )


def checked_max_paths(value: Any, method: str) -> int:
    """Algorithm 1 has nothing but paths, so it needs one."""
    _check_count("max_paths", value, MAX_PATHS, 0 if METHODS[method].adaptive else 1)
    return value


def checked_false_alarm(value: Any, method: str) -> float:
    """Algorithm 1 lists a fixed number of candidates, so it has no rate to set."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"false_alarm: expected a chance between 0 and 1, such as 0.001, got {value!r}")
    if value != DEFAULT_FALSE_ALARM and not METHODS[method].adaptive:
        raise InputError(
            f"false_alarm: {method} does not test its paths; threshold its path_evidence instead"
        )
    return float(value)


def chunks(frames: Frames) -> Iterator[Frames]:
    """Runs of consecutive frames that have the same layout, each small enough to be worked on at once."""
    return (frames[part] for part in _runs(frames))


def _runs(frames: Frames, messages: bool = False) -> Iterator[slice]:
    _, subcarriers, symbols, antennas = frames.y.shape
    # The beams of a rich channel take as much room as a large array, however few the antennas.
    # Messages hold the whole channel many times over.
    antennas *= MESSAGES_OVER_PATHS if messages or len(frames.transmitter) > 1 else 1
    size = min(
        max(
            CHUNK_VALUES
            // (subcarriers * symbols * max(antennas, DEFAULT_MAX_PATHS) * len(frames.transmitter)),
            1,
        ),
        CHUNK_FRAMES,
    )
    edges = [0, *_changes_of_layout(frames), len(frames)]
    for first, end in pairwise(edges):
        for start in range(first, end, size):
            yield slice(start, min(start + size, end))


def _changes_of_layout(frames: Frames) -> Iterator[int]:
    """A frame that only ends sooner or later than its neighbours, by up to half, has their layout."""
    masks = torch.cat([frames.pilot_mask, frames.data_mask], 1).flatten(1, -2)
    lengths = (masks.any(1).flip(1).cumsum(1) > 0).sum(1).tolist()
    longest = shortest = 0
    for frame in ((masks[1:] != masks[:-1]).flatten(1).any(1).nonzero()[:, 0] + 1).tolist():
        ends, shared = (lengths[x] for x in (frame, longest, shortest)), min(lengths[frame], lengths[longest])
        low, _, high = sorted(ends)
        if high <= 2 * low and torch.equal(masks[frame, :, :shared], masks[longest, :, :shared]):
            longest, shortest = (
                max(frame, longest, key=lengths.__getitem__),
                min(frame, shortest, key=lengths.__getitem__),
            )
        else:
            longest = shortest = frame
            yield frame


def _checked_frames(frames: Any) -> Frames:
    if not isinstance(frames, Frames):
        raise InputError(
            f"frames: expected Frames, as from load_frames or simulate, got {type(frames).__name__}"
        )
    return frames


def _check_choice(key: str, value: Any, choices: Iterable[str]) -> None:
    if value not in list(choices):
        raise InputError(f"{key}: expected one of {', '.join(choices)}, got {value!r}")


def _check_count(key: str, value: Any, most: int, least: int = 1) -> None:
    if not isinstance(value, int) or isinstance(value, bool) or not least <= value <= most:
        raise InputError(f"{key}: expected a whole number from {least} to {most}, got {value!r}")
