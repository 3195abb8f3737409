"""What training may change in the model's priors. All of it starts at zero, where they are the analytic ones.

A profile is log odds that are added to the analytic prior's, as a piecewise linear function of a physical
quantity. So it holds for any size of grid, and it is bounded, so that a frame's evidence can overrule it.
"""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from unfolded_vb.inference.model.spectrum_network import SpectrumNetwork

KNOTS, MOST_NATS = 13, 4.0
# The knots of a spread, then those of a centre. The delay profile ends with its `tail`.
PROFILES = {"delay_profile": 2 * KNOTS + 1, "doppler_profile": 2 * KNOTS, "array_profile": KNOTS}
SIZES = PROFILES | {"radio_prior": 3 * 2, "detector_damping": 1}
# The knots of a spread lie evenly in its logarithm, between these multiples of its axis's unit.
DELAY_SPREADS, DOPPLER_SPREADS, ARRAY_SPREADS = (5e-4, 0.3), (0.01, 4.0), (0.05, 4.0)
# Those of a centre lie evenly within the first multiple, and ever further apart up to the second.
DELAY_CENTRES, DOPPLER_CENTRES = (0.01, 1.0), (0.1, 8.0)
# A radio's typical deviation, and the detector's odds of a full step, change by at most e to this power.
MOST_LOG_SCALE = 3.0


class LearntPriors(nn.Module):
    """The priors that all layers share.

    Args:
        learn: the names that get gradients; "profiles" stands for those of delay, Doppler and the array.
            "spectra" adds a `SpectrumNetwork` for each of those axes.
    """

    NAMES = ("profiles", *SIZES, "spectra")

    def __init__(self, learn: Iterable[str] = ()) -> None:
        super().__init__()
        names = set(learn)
        for name, size in SIZES.items():
            learnt = name in names or (name in PROFILES and "profiles" in names)
            self.register_parameter(name, nn.Parameter(torch.zeros(size), requires_grad=learnt))
        self.spectra = _networks() if "spectra" in names else None

    def delay(self, spread: Tensor, onset: Tensor) -> Tensor:
        """The log odds of a delay profile, whose rms `spread` and `onset` are in cyclic prefixes."""
        return self._profile("delay_profile", _log(spread, DELAY_SPREADS), _asinh(onset, DELAY_CENTRES))

    def tail(self) -> Tensor:
        """The share of a delay profile's power that lies in late echoes, under a half."""
        value = self._weights("delay_profile")[-1]
        return torch.where(value < 0, -value, value).tanh() / 2  # unlike `abs`, this has a slope at 0

    def doppler(self, spread: Tensor, shift: Tensor) -> Tensor:
        """Those of a Doppler spectrum, in typical shifts. The sign of the `shift` does not count."""
        centre = 2 * _asinh(shift.abs(), DOPPLER_CENTRES) - 1
        return self._profile("doppler_profile", _log(spread, DOPPLER_SPREADS), centre)

    def array(self, spread: Tensor) -> Tensor:
        """Those of a spread of directions, as a phase step between antennas."""
        return self._profile("array_profile", _log(spread, ARRAY_SPREADS))

    def radio(self, axis: int, typical: Tensor) -> Tensor:
        """The `typical` deviations [part] of the gain along an `axis`: its amplitude, its phase, any more."""
        scale = _bounded(self._weights("radio_prior").view(3, 2)[axis].to(typical), MOST_LOG_SCALE).exp()
        return typical.clamp_max(1e30) * nn.functional.pad(scale, (0, len(typical) - 2), value=1.0)

    def damping(self, analytic: float) -> Tensor:
        """The share of each update that the joint detector takes."""
        odds = _bounded(self._weights("detector_damping")[0].double(), MOST_LOG_SCALE).exp()
        return analytic * odds / (1 + analytic * (odds - 1))

    def _weights(self, name: str) -> Tensor:
        return getattr(self, name)  # `get_parameter` would refuse the plain tensors of `functional_call`

    def _profile(self, name: str, *places: Tensor) -> Tensor:
        """The sum of the parameter's rows, each at its place from 0 to 1."""
        rows = _bounded(self._weights(name)[: len(places) * KNOTS].view(-1, KNOTS).to(places[0]), MOST_NATS)
        knots = torch.arange(KNOTS, device=rows.device)
        hats = ((1 - (x.clamp(0, 1)[..., None] * (KNOTS - 1) - knots).abs()).clamp_min(0) for x in places)
        return sum((hat @ row for hat, row in zip(hats, rows, strict=True)), rows.new_zeros(()))

    def _load_from_state_dict(self, weights: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Weights of format version 1 have no priors, which is to say the analytic ones.

        Networks are added where the weights have any, and keep their own where they have none.
        """
        has_networks = any(name.startswith(prefix + "spectra.") for name in weights)
        if has_networks and self.spectra is None:
            self.spectra = _networks().to(self._weights("radio_prior")).requires_grad_(False)
        if not any(name.startswith(prefix) for name in weights):
            weights.update({prefix + name: torch.zeros(size) for name, size in SIZES.items()})
        if self.spectra is not None and not has_networks:
            weights.update(self.spectra.state_dict(prefix=prefix + "spectra."))
        super()._load_from_state_dict(weights, prefix, *rest)


def _networks() -> nn.ModuleList:
    """Over the array, delay and time. The caller's random numbers stay as they are."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        return nn.ModuleList(SpectrumNetwork() for _ in range(3))


def _bounded(value: Tensor, most: float) -> Tensor:
    return most * value.tanh()


def _log(value: Tensor, ends: tuple[float, float]) -> Tensor:
    return (value / ends[0]).log() / math.log(ends[1] / ends[0])


def _asinh(value: Tensor, scales: tuple[float, float]) -> Tensor:
    return (1 + (value / scales[0]).asinh() / math.asinh(scales[1] / scales[0])) / 2


ANALYTIC = LearntPriors()
