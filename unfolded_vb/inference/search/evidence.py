"""How much each listed path is worth, so that users can set a threshold of their own."""

from torch import Tensor

from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Posterior
from unfolded_vb.inference.search.revision import Need


def path_evidence(q: Posterior, obs: Observation) -> Tensor:
    """[frame, path]: the nats by which the frame is likelier with each path than without."""
    return q.remembered(Need.of, obs).snr
