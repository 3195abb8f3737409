"""One iteration of JED-VB as a module."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from unfolded_vb.inference.factors.elbo import elbo
from unfolded_vb.inference.methods import METHODS, Method
from unfolded_vb.inference.model.received import Received
from unfolded_vb.inference.shapes import checked_call
from unfolded_vb.inference.state import State
from unfolded_vb.inference.steps.combine import Combine
from unfolded_vb.inference.steps.detect import Detect, data_evidence
from unfolded_vb.inference.steps.diffuse import Diffuse
from unfolded_vb.inference.steps.noise import Interference
from unfolded_vb.inference.steps.paths import Paths
from unfolded_vb.inference.steps.radio import Radio
from unfolded_vb.inference.steps.sites import Measure
from unfolded_vb.inference.tuning import Tuning

STEPS = {
    "detect": Detect,
    "noise": Interference,
    "sites": Measure,
    "radio": Radio,
    "paths": Paths,
    "diffuse": Diffuse,
    "combine": Combine,
}


class CaviLayer(nn.Module):
    """One sweep of coordinate ascent. With its initial parameters it is the analytic update.

    Args:
        learn: the names of `Tuning` that get gradients.
    """

    def __init__(self, method: Method = METHODS["jed-vb"], learn: Iterable[str] = ()) -> None:
        super().__init__()
        self.method = method
        self.tuning = Tuning(learn, in_turn=not method.joint)
        self.steps = nn.ModuleDict({name: step(method, self.tuning) for name, step in STEPS.items()})

    def forward(self, q: State, obs: Received) -> State:
        """The state after each of the modules in `steps` has run in turn."""
        for name, step in self.steps.items():
            q = checked_call(f"step {name!r}", step, q, obs)
        return q

    def elbo(self, q: State, obs: Received) -> Tensor:
        """The ELBO [frame] under this layer's priors, summed over the transmitters.

        A network without paths has no mean field. It gives ln p of each data element under the others.
        """
        if not q.links:
            assert q.messages is not None
            return data_evidence(q.messages.channel, q.messages.noise, obs).mean(1)
        pairs = zip(q.links, q.views(obs), strict=True)
        return torch.stack([elbo(link, view, *self.tuning.priors(link)) for link, view in pairs]).sum(0)
