"""One iteration of JED-VB as a module."""

from collections.abc import Iterable

from torch import Tensor, nn

from unfolded_vb.inference.factors.antenna_gain import update_antenna_gain
from unfolded_vb.inference.factors.dense import update_dense
from unfolded_vb.inference.factors.doppler_prior import pool_dopplers
from unfolded_vb.inference.factors.elbo import elbo
from unfolded_vb.inference.factors.in_turn import stretch_sweep, update_paths_in_turn
from unfolded_vb.inference.factors.joint_step import update_offsets_and_paths
from unfolded_vb.inference.factors.noise import update_noise
from unfolded_vb.inference.factors.offsets import update_offsets
from unfolded_vb.inference.factors.spatial_noise import update_spatial_noise
from unfolded_vb.inference.factors.spurs import update_spurs
from unfolded_vb.inference.factors.squint import update_squint
from unfolded_vb.inference.factors.subcarrier_gain import update_subcarrier_gain
from unfolded_vb.inference.factors.symbol_gain import update_symbol_gain
from unfolded_vb.inference.factors.symbols import update_symbols
from unfolded_vb.inference.methods import METHODS, Method
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Posterior
from unfolded_vb.inference.model.sweep import Update
from unfolded_vb.inference.tuning import Tuning

# What a sweep updates after the symbols, in order. A factor that no frame has is passed over.
ALGORITHM_1: tuple[Update, ...] = (
    update_offsets,
    update_symbol_gain,
    update_paths_in_turn,
    stretch_sweep,
    update_noise,
)
JOINT: tuple[Update, ...] = (
    update_spurs,
    update_symbol_gain,
    update_subcarrier_gain,
    update_offsets_and_paths,
    pool_dopplers,
    update_antenna_gain,
    update_squint,
    update_dense,
    update_spatial_noise,
    update_noise,
)


class CaviLayer(nn.Module):
    """One sweep of coordinate ascent. With its initial parameters it is the analytic update.

    Args:
        learn: the names of `Tuning` that get gradients.
    """

    def __init__(self, method: Method = METHODS["jed-vb"], learn: Iterable[str] = ()) -> None:
        super().__init__()
        self.method = method
        self.tuning = Tuning(learn, in_turn=not method.joint)

    def forward(self, q: Posterior, obs: Observation) -> Posterior:
        q = q.compacted()  # the strongest path goes first
        q = update_symbols(q, obs, self.tuning.symbol_temperature(q))
        sweep = self.tuning.sweep(q, self.method.mode_search)
        for update in JOINT if self.method.joint else ALGORITHM_1:
            q = update(q, obs, sweep)
        return q

    def elbo(self, q: Posterior, obs: Observation) -> Tensor:
        """The ELBO [frame] under this layer's priors."""
        return elbo(q, obs, *self.tuning.priors(q))
