"""The loop around the layers: the start, the search between them, and when to stop."""

from collections.abc import Iterator, Sequence
from functools import partial

from torch import Tensor, nn

from unfolded_vb.inference.methods import Method
from unfolded_vb.inference.model.received import Received
from unfolded_vb.inference.progress import Progress
from unfolded_vb.inference.shapes import checked_call
from unfolded_vb.inference.start import start
from unfolded_vb.inference.state import State, alike, on_frames
from unfolded_vb.sensing.estimate import Estimate


def unroll(
    layers: Sequence[nn.Module],
    obs: Received,
    method: Method,
    *,
    per_symbol: bool,
    max_paths: int,
    stop_early: bool,
    earlier: Estimate | None = None,
) -> Iterator[tuple[State, Tensor]]:
    """Yield the state after each layer, and the frames [frame] that the layer worked on."""
    q = start(obs, method, per_symbol, max_paths, earlier)
    progress = Progress.at_start(q, obs)
    for depth, layer in enumerate(layers, 1):
        run = partial(checked_call, f"layer {depth}", layer)
        if not (q.links or stop_early):  # there is nothing to decide between the layers
            yield (q := run(q, obs)), progress.running
            continue
        for frames in alike(progress.running, q, obs):
            q = on_frames(frames, run, q, obs)
        updated, worked_on = q, progress.running
        if method.adaptive and depth < len(layers):
            q, progress = progress.revise(q, obs, depth, max_paths, stop_early)
        if not progress.running.any():
            yield q, worked_on  # pruned, as are the frames that converged before
            return
        yield updated, worked_on
