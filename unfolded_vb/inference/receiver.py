"""The receiver: Frames in, Estimate out."""

import copy
import os
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from unfolded_vb.errors import InputError
from unfolded_vb.inference import checkpoint
from unfolded_vb.inference.diffuse.contest import Verdict, contest
from unfolded_vb.inference.ici import without_leakage
from unfolded_vb.inference.layer import CaviLayer
from unfolded_vb.inference.methods import METHODS
from unfolded_vb.inference.model.learnt import LearntPriors
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Posterior
from unfolded_vb.inference.model.von_mises import ModeSearch
from unfolded_vb.inference.report import report
from unfolded_vb.inference.streams.detector import EP_DAMPING
from unfolded_vb.inference.streams.rounds import StreamReceiver
from unfolded_vb.inference.unrolling import unroll
from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.ofdm.tensors import times
from unfolded_vb.sensing.estimate import Estimate

DEFAULT_MAX_PATHS = 48
MAX_PATHS, MAX_LAYERS = 256, 1000
# Frames go through in chunks of about this many values: sixteen frames of the paper's size.
CHUNK_VALUES, CHUNK_FRAMES = 16 * 1024 * 10 * 64, 64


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
        max_paths: the most paths in a frame; the dense multipath term takes the rest.
        learn: what training may change: "damping" (or one factor's, such as "damping_delay"), "gain_prior",
            "noise_prior", "doppler_prior", "temperature", which need `layers`; and the shared priors,
            "profiles" (or one, such as "delay_profile"), "radio_prior" and "detector_damping".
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
        _check_count("max_paths", max_paths, MAX_PATHS)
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
        self.depth, self.tied = layers, tied or layers is None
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
        """A trained receiver: "default", "paper", "nr", or the path of a file that training wrote.

        Args:
            layers: run only the first so many.
            options: any other argument of `Receiver`, such as `offsets`, or `learn` to train on.
        """
        config, weights = checkpoint.read(name_or_path)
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
        receiver.priors.load_state_dict(whole.priors.state_dict())
        return receiver

    def checkpoint(self) -> dict[str, Any]:
        """What `torch.save` should write for `from_checkpoint` to read."""
        config = {
            "method": self.method,
            "layers": self.depth,
            "tied": self.tied,
            "offsets": self.offsets,
            "remove_ici": self.remove_ici,
            "max_paths": self.max_paths,
        }
        return checkpoint.pack(config, self.state_dict())

    def forward(self, frames: Frames, start: Estimate | None = None) -> Estimate:
        """Estimate each frame.

        Args:
            start: an earlier estimate of these frames, to go on from, as with a new `prior_llr`. Where its
                channel does not explain a frame, its paths are a prediction, at offsets yet to be found.
        """
        if not isinstance(frames, Frames):
            raise InputError(
                f"frames: expected Frames, as from load_frames or simulate, got {type(frames).__name__}"
            )
        if start is not None and not (
            isinstance(start, Estimate)
            and (len(start), start.num_streams) == (len(frames), frames.num_streams)
        ):
            raise InputError(
                f"start: expected an Estimate with the frames and streams of {frames}, got {start}"
            )
        estimate = self._streams if frames.num_streams else self._estimate
        return Estimate.concatenate([estimate(frames[part], start and start[part]) for part in _runs(frames)])

    def observe(self, frames: Frames) -> Observation:
        """One of the `chunks` of a batch, as the layers take it."""
        settings, frames = METHODS[self.method], frames.upright()
        return Observation.of(
            frames if settings.use_data else frames.without_data(),
            centred=settings.centred,
            priors=self.priors,
        )

    def unroll(self, obs: Observation, start: Estimate | None = None) -> Iterator[tuple[Posterior, Tensor]]:
        """The posterior after each layer, and the frames that this layer worked on."""
        layers = [layer for layer in self.layers if isinstance(layer, CaviLayer)]
        if self.tied:
            layers *= self.depth or METHODS[self.method].max_layers
        per_symbol = self.offsets == "per-symbol"
        return unroll(
            layers,
            obs,
            per_symbol=per_symbol,
            max_paths=self.max_paths,
            stop_early=self.depth is None,
            earlier=start,
        )

    def _streams(self, frames: Frames, start: Estimate | None) -> Estimate:
        if frames.num_streams == 1:
            return Estimate.of_streams([self._estimate(frames.stream(0), start and start.stream(0))])
        # Each transmitter is fitted to a grid that the leakage has already been taken out of.
        fit = copy.copy(self)
        fit.remove_ici = False
        use_data, damping = METHODS[self.method].use_data, self.priors.damping(EP_DAMPING)
        return StreamReceiver(fit, use_data, damping, self.remove_ici)(frames, start)

    def _estimate(self, frames: Frames, start: Estimate | None = None) -> Estimate:
        if not frames.pilot_mask.any():  # dropped frames: all zeros, so any mask tells the same
            estimate = self._estimate(frames.as_csi())
            return replace(estimate, symbols=torch.zeros_like(estimate.symbols))
        if self.remove_ici:
            frames = without_leakage(frames)
        frames, turn = frames.upright(), frames.data_turn
        obs = self.observe(frames)
        q, num_layers = self._converged(obs, start)
        verdict = contest(q, obs) if METHODS[self.method].adaptive else Verdict()
        estimate = report(q, obs, frames, num_layers, verdict)
        wrong = verdict.overruled
        if wrong and obs.allocation.constellation is not None:
            # With the symbols known, the paths have no aliases left to fall for.
            known = frames[wrong].with_symbols(estimate.symbols[wrong].detach())
            seen = self.observe(known)
            estimate = estimate.with_paths_of(
                report(self._converged(seen)[0], seen, known, num_layers[wrong], Verdict()), wrong
            )
        ici_limited = estimate.ici_limited & (not self.remove_ici)
        capped = (num_layers == METHODS[self.method].max_layers) & (
            self.depth is None and METHODS[self.method].adaptive
        )
        return replace(
            estimate, symbols=times(estimate.symbols, turn), ici_limited=ici_limited, work_capped=capped
        )

    def _converged(self, obs: Observation, start: Estimate | None = None) -> tuple[Posterior, Tensor]:
        """The last posterior, and the number of layers [frame] that led to it."""
        num_layers = torch.zeros_like(obs.unit, dtype=torch.long)
        inputs = (*obs.grids, obs.pilots, *self.parameters())
        # Most operations here are small, and inference mode takes a fifth off the cost of each.
        with torch.inference_mode() if not any(x.requires_grad for x in inputs) else nullcontext():
            for q, running in self.unroll(obs, start):  # noqa: B007
                num_layers += running
        return q, num_layers


def chunks(frames: Frames) -> Iterator[Frames]:
    """Runs of consecutive frames that have the same masks, each small enough to be worked on at once."""
    return (frames[part] for part in _runs(frames))


def _runs(frames: Frames) -> Iterator[slice]:
    _, subcarriers, symbols, antennas = frames.y.shape
    # The beams of a rich channel take as much room as a large array, however few the antennas.
    size = min(
        max(CHUNK_VALUES // (subcarriers * symbols * max(antennas, DEFAULT_MAX_PATHS)), 1), CHUNK_FRAMES
    )
    masks = torch.cat([frames.pilot_mask, frames.data_mask], 1).flatten(1)
    edges = [0, *((masks[1:] != masks[:-1]).any(1).nonzero()[:, 0] + 1).tolist(), len(frames)]
    for first, end in pairwise(edges):
        for start in range(first, end, size):
            yield slice(start, min(start + size, end))


def _check_choice(key: str, value: Any, choices: Iterable[str]) -> None:
    if value not in list(choices):
        raise InputError(f"{key}: expected one of {', '.join(choices)}, got {value!r}")


def _check_count(key: str, value: Any, most: int) -> None:
    if not isinstance(value, int) or isinstance(value, bool) or not 1 <= value <= most:
        raise InputError(f"{key}: expected a whole number from 1 to {most}, got {value!r}")
