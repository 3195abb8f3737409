"""The offsets and the paths."""

from unfolded_vb.inference.factors.antenna_gain import update_antenna_gain
from unfolded_vb.inference.factors.doppler_prior import pool_dopplers
from unfolded_vb.inference.factors.in_turn import stretch_sweep, update_paths_in_turn
from unfolded_vb.inference.factors.joint_step import update_offsets_and_paths
from unfolded_vb.inference.factors.offsets import update_offsets
from unfolded_vb.inference.factors.second_order import update_second_order
from unfolded_vb.inference.factors.squint import update_squint
from unfolded_vb.inference.factors.symbol_gain import update_symbol_gain
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Posterior
from unfolded_vb.inference.model.received import Received
from unfolded_vb.inference.model.sweep import Update
from unfolded_vb.inference.state import State
from unfolded_vb.inference.steps.step import Step

ALGORITHM_1: tuple[Update, ...] = (update_offsets, update_symbol_gain, update_paths_in_turn, stretch_sweep)
# The second-order terms, the antennas' gains and squint act on the paths alone, and follow them.
JOINT: tuple[Update, ...] = (
    update_offsets_and_paths,
    pool_dopplers,
    update_second_order,
    update_antenna_gain,
    update_squint,
)


class Paths(Step):
    """Coordinate ascent on each transmitter's paths: all of them in one step, or in turn as published."""

    def forward(self, q: State, obs: Received) -> State:
        return q.with_links(self._sweep, obs)

    def _sweep(self, link: Posterior, view: Observation) -> Posterior:
        sweep = self.tuning.sweep(link, self.method.mode_search)
        for update in JOINT if self.method.joint else ALGORITHM_1:
            link = update(link, view, sweep)
        return link
