"""What training may change in a layer. All of it starts at zero, where the layer is the analytic update."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from unfolded_vb.errors import InputError
from unfolded_vb.inference.model.gamma import GAIN_PRIOR, NOISE_PRIOR, Gamma
from unfolded_vb.inference.model.information import Information
from unfolded_vb.inference.model.learnt import LearntPriors
from unfolded_vb.inference.model.posterior import Posterior
from unfolded_vb.inference.model.sweep import Steps, Sweep
from unfolded_vb.inference.model.von_mises import ModeSearch

DAMPED = ("offsets", "angle", "delay", "doppler", "gain", "noise")
SIZES = {f"damping_{factor}": 3 for factor in DAMPED} | {"gain_prior": 2, "noise_prior": 2, "temperature": 2}
# Only a schedule that takes the paths in turn has slow modes that no single factor's step can shorten.
IN_TURN_SIZES = {"damping_sweep": 2}
# Only with centred indices can a Doppler shift move without its gain.
JOINT_SIZES = {"doppler_prior": 2}

# A prior must move by orders of magnitude to matter, so its logarithm moves this much faster than the rest.
PRIOR_PACE = 8.0
# No step is stretched or shrunk by more than e² ≈ 7.4, whatever the frame.
MAX_LOG_STEP = 2.0


class Tuning(nn.Module):
    """Damping, priors and symbol temperature of one layer.

    Each `damping_*` is (a, b, c) in  ρ = exp(a) · across^−b · (per_path / across)^−c,  see `Information`.
    The priors are logarithms of (shape, rate) over their analytic values, divided by PRIOR_PACE. The
    temperature is (a, b) in exp(a + b / (1 + SNR after combining)).

    Args:
        learn: the names that get gradients; "damping" stands for every factor's.
        in_turn: add `damping_sweep`, (a, b) in exp(a) · across^−b, which stretches a whole sweep.
            Otherwise add `doppler_prior`: a pull a towards shared Doppler shifts, over a reach of 2 exp(b).
    """

    def __init__(self, learn: Iterable[str] = (), in_turn: bool = False) -> None:
        super().__init__()
        names = [learn] if isinstance(learn, str) else list(learn)
        sizes = SIZES | (IN_TURN_SIZES if in_turn else JOINT_SIZES)
        for name in names:
            if name not in ("damping", *sizes):
                known = ", ".join(("damping", *sizes, *LearntPriors.NAMES))
                raise InputError(f"learn: expected names among {known}, got {name!r}")
        for name, size in sizes.items():
            learnt = name in names or name.partition("_")[0] in names
            self.register_parameter(name, nn.Parameter(torch.zeros(size), requires_grad=learnt))

    @torch.no_grad()
    def scale_by_confidence(self) -> None:
        """Set the hand-made rule: divide the steps of offsets, paths and gains by mean |x̂|²."""
        for factor in set(DAMPED) - {"noise"}:
            self.get_parameter(f"damping_{factor}").copy_(torch.tensor([0.0, 1.0, 0.0]))

    def steps(self, q: Posterior) -> Steps:
        information = Information.of(q)
        doubt = -information.across.log()
        common, own = -information.along.log() - doubt, -information.per_path.log() - doubt

        def length(factor: str, excess: Tensor) -> Tensor:
            a, b, c = self._value(f"damping_{factor}", doubt)
            return (a + b * doubt + c * excess).clamp(-MAX_LOG_STEP, MAX_LOG_STEP).exp()

        angle = length("angle", own)
        frequency = torch.stack([length("delay", own), length("doppler", own), angle, angle], -1)
        return Steps(length("offsets", common), frequency, length("gain", own), length("noise", common)[:, 0])

    def sweep(self, q: Posterior, mode_search: ModeSearch) -> Sweep:
        """The settings of a sweep that sets out from `q`."""
        length = self.sweep_length(q) if hasattr(self, "damping_sweep") else None
        pooling = self.doppler_pooling(q) if self._in_play("doppler_prior") else None
        damped = any(self._in_play(f"damping_{factor}") for factor in DAMPED)
        return Sweep(
            q, self.steps(q) if damped else Steps.exact(q), *self.priors(q), mode_search, length, pooling
        )

    def site_damping(self, analytic: float) -> Tensor:
        """The share of its new value that a site takes. It follows the gains' step, in its odds."""
        odds = self._value("damping_gain")[0].clamp(-MAX_LOG_STEP, MAX_LOG_STEP).exp()
        return analytic * odds / (1 + analytic * (odds - 1))

    def noise_step(self) -> Tensor:
        """The length of the step of the messages' noise floor, in its logarithm."""
        return self._value("damping_noise")[0].tanh().div(2).exp()

    def sweep_length(self, q: Posterior) -> Tensor:
        """[frame, 1]: the length of a whole sweep's move, as a multiple of the exact one."""
        doubt = -Information.of(q).across.log()
        a, b = self._value("damping_sweep", doubt)
        return (a + b * doubt).clamp(-MAX_LOG_STEP, MAX_LOG_STEP).exp()

    def doppler_pooling(self, q: Posterior) -> tuple[Tensor, Tensor]:
        """The pull, at most 1, and its reach [frame, 1, 1] as a multiple of the known-data variances."""
        across = Information.of(q).across
        a, b = self._value("doppler_prior", across)
        return a.clamp(-1, 1), (2 * b.clamp(-MAX_LOG_STEP, MAX_LOG_STEP).exp() / across)[..., None]

    def symbol_temperature(self, q: Posterior) -> Tensor:
        """[frame]; above 1 the symbols are softer than the analytic ones."""
        snr = q.noise_precision * q.response.energy.mean((1, 2))
        a, b = self._value("temperature", snr)
        return (a + b / (1 + snr)).exp()

    def priors(self, q: Posterior) -> tuple[Gamma, Gamma]:
        """The priors of the gain precisions and of the noise precision."""
        like = q.noise_precision
        gain, noise = (
            Gamma(*(like.new_tensor(start) * (PRIOR_PACE * self._value(name, like)).exp()))
            for name, start in (("gain_prior", GAIN_PRIOR), ("noise_prior", NOISE_PRIOR))
        )
        return gain, noise

    def _value(self, name: str, like: Tensor | None = None) -> Tensor:
        return getattr(self, name).to(like)

    def _in_play(self, name: str) -> bool:
        """Whether this layer has the parameter, and it is learnt or differs from the analytic zero."""
        parameter = getattr(self, name, None)
        return parameter is not None and bool(parameter.requires_grad or parameter.any())
