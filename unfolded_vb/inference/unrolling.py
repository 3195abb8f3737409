"""The loop around the layers: the start, the path search between them, and when to stop."""

from collections.abc import Iterator, Sequence

from torch import Tensor

from unfolded_vb.inference.layer import CaviLayer
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Posterior, on_frames
from unfolded_vb.inference.search.progress import Progress
from unfolded_vb.inference.search.start import start
from unfolded_vb.sensing.estimate import Estimate


def unroll(
    layers: Sequence[CaviLayer],
    obs: Observation,
    *,
    per_symbol: bool,
    max_paths: int,
    stop_early: bool,
    earlier: Estimate | None = None,
) -> Iterator[tuple[Posterior, Tensor]]:
    """Yield the posterior after each layer, and the frames [frame] that the layer worked on."""
    method = layers[0].method
    q = start(obs, method, per_symbol, max_paths, earlier)
    progress = Progress.at_start(q, obs)
    for depth, layer in enumerate(layers, 1):
        q = on_frames(progress.running, layer, q, obs)
        yield q, progress.running
        if method.adaptive and depth < len(layers):
            q, progress = progress.revise(q, obs, depth, max_paths, stop_early)
            if not progress.running.any():
                return
