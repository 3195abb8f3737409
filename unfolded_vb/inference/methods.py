"""The settings that make three methods of one layer."""

from dataclasses import dataclass

from unfolded_vb.inference.model.von_mises import ModeSearch


@dataclass(frozen=True)
class Method:
    centred: bool  # count indices from the middle of the frame, not from 0
    joint: bool  # update all paths together, not one after another
    mode_search: ModeSearch
    candidates: int | None  # a greedy start with this many paths; None: as many as the frame shows
    use_data: bool
    max_layers: int

    @property
    def adaptive(self) -> bool:
        """Whether paths are searched for and pruned between layers, and the run stops once converged."""
        return self.candidates is None


METHODS = {
    "jed-vb": Method(
        centred=True, joint=True, mode_search="local", candidates=None, use_data=True, max_layers=30
    ),
    "jed-vb-paper": Method(
        centred=False, joint=False, mode_search="fft", candidates=12, use_data=True, max_layers=20
    ),
    "pilot-vb": Method(
        centred=True, joint=True, mode_search="local", candidates=None, use_data=False, max_layers=30
    ),
}
