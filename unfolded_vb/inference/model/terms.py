"""The second-order terms of a path: what its length does beyond a straight line along each axis.

A path's logarithm gains a sum of coefficient × pattern, and each pattern is a product over subcarriers n,
times t and antennas at p. The patterns are scaled so that every coefficient has the prior N(0, 1).

    MIGRATION     j n t          the delay changes during the frame
    ACCELERATION  j t²           so does the Doppler shift,
    JERK          j t³           and not evenly where the target passes by
    DRIFT (two)   j t p          the direction changes
    CURVATURE     j p²           the wavefront is a sphere,
    TAPER         p              on which the nearer antennas hear more
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.ofdm.geometry import DELAY, DOPPLER, HORIZONTAL, SPEED_OF_LIGHT
from unfolded_vb.ofdm.tensors import phasor

MIGRATION, ACCELERATION, JERK, DRIFT, _, CURVATURE, TAPER = range(TERMS := 7)
POWERS = 1, 2, 3, 1, 1, 0, 0  # of the time
# The priors' deviations, in m/s, m/s² and m/s³ of a path's length, in rad/s, and in 1/m of the distance.
SPEED, SPEED_CHANGE, ACCELERATION_CHANGE, TURN_RATE, NEARNESS = 40.0, 20.0, 300.0, 1.0, 0.25
# In deviations: the most that is likely, which for a distance is 1 m, and the most that is allowed. What goes
# further is the radio's doing.
LIKELY, LIMIT = 4.0, 12.0
# Fewer antennas than this cannot tell a curved wavefront from errors of their own.
LEAST_ANTENNAS = 8
# The phase error at an array's edge at which the far field begins. It sets what is long in time, too.
FRAUNHOFER = math.pi / 8


@dataclass(frozen=True)
class Patterns:
    """What the layout fixes of each term."""

    places: Tensor  # [antenna, 3] from the array's middle, times `NEARNESS`; zeros if too few are known
    wavenumber: float  # over `NEARNESS`
    stretch: float  # the share by which the frequency grows from one subcarrier to the next
    scale: Tensor  # [term]: the factor on its indices
    large: Tensor  # [term]: the frame is so long or the array so wide that the term is to be expected

    @classmethod
    def of(cls, obs: Observation) -> "Patterns":
        geometry, n, t = obs.allocation.geometry, obs.axes.subcarrier, obs.axes.time
        step, wavenumber = geometry.symbol_duration, 2 * math.pi / geometry.wavelength
        motion = (
            2 * math.pi * geometry.subcarrier_spacing * SPEED / SPEED_OF_LIGHT * step,
            wavenumber * SPEED_CHANGE * step**2 / 2,
            wavenumber * ACCELERATION_CHANGE * step**3 / 6,
            *(TURN_RATE * step * obs.axes.array.per_cosine).tolist(),
        )
        scale, places = t.new_tensor([*motion, 1, 1]), geometry.positions(t.device)
        enough = geometry.num_antennas >= LEAST_ANTENNAS * obs.axes.array.num_groups
        time, band = float(t.abs().max()), float(n.abs().max())
        widths = band, 1, 1, *(3 * obs.axes.array.spread).sqrt().tolist()
        long = any(x * time**p * w > FRAUNHOFER for x, p, w in zip(motion, POWERS, widths, strict=False))
        wide = enough and NEARNESS * geometry.far_field > LIKELY
        return cls(
            (places - places.mean(0)) * (NEARNESS * enough),
            wavenumber / NEARNESS,
            geometry.subcarrier_spacing / geometry.carrier_frequency,
            scale,
            torch.tensor([long] * CURVATURE + [wide] * 2, device=t.device),
        )


def on_antennas(frequency: Tensor, obs: Observation) -> Tensor:
    """[frame, path, row, antenna]: 1, the phase's slopes in ω and ψ, the curvature and the taper."""
    own, steps = obs.remembered(Patterns.of), frequency[..., HORIZONTAL:]
    along = (obs.axes.array.direction(steps)[0] @ own.places.T)[..., None, :]
    curve = own.wavenumber / 2 * (along.square() - own.places.square().sum(1))
    slopes = obs.axes.array.slopes(steps).expand(*steps.shape, -1)
    return torch.cat([torch.ones_like(along), slopes, curve, along], 2)


def over_time(terms: Tensor, time: Tensor, obs: Observation) -> tuple[Tensor, Tensor]:
    """What `terms` [..., term] add at each `time` [..., time]: to the phase, and to θ."""
    own = obs.remembered(Patterns.of)
    powers = time ** time.new_tensor(POWERS[:DRIFT])[:, None] * own.scale[:DRIFT, None]
    course, migration = terms[..., ACCELERATION:DRIFT] @ powers[ACCELERATION:], terms[..., MIGRATION, None]
    # Where the delay follows the path's length, it follows all of it.
    return course, migration * powers[MIGRATION] + own.stretch * course * (migration != 0)


def bends(frequency: Tensor, terms: Tensor, obs: Observation) -> tuple[Tensor, Tensor] | None:
    """The factors on the paths' steering vectors over time and over the antennas, if any has a term."""
    if not terms.any():
        return None
    amplitude, phase = wavefront(frequency, terms, obs)
    return phasor(over_time(terms, obs.axes.time, obs)[0]), amplitude * phasor(phase)


def wavefront(
    frequency: Tensor, terms: Tensor, obs: Observation, places: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The amplitude and phase [frame, path, place] of an exact sphere over a plane wave's.

    The `places` are scaled like those of `Patterns`, and are by default the antennas.
    """
    own = obs.remembered(Patterns.of)
    towards = obs.axes.array.direction(frequency[..., HORIZONTAL:])[0]

    def seen(places: Tensor, term: int) -> tuple[Tensor, Tensor]:
        """The source's distance over that from the middle, and the phase."""
        along, square, nearness = towards @ places.T, places.square().sum(1), terms[..., term, None]
        shorter = 2 * along - nearness * square
        ratio = (1 - nearness * shorter).clamp_min(1e-2).sqrt()
        return ratio, own.wavenumber * (shorter / (1 + ratio) - along)

    places = own.places if places is None else places
    level = seen(own.places, TAPER)[0].pow(-2).mean(2, keepdim=True).rsqrt()
    return level / seen(places, TAPER)[0], seen(places, CURVATURE)[1]


def sweeps(obs: Observation) -> tuple[float, float, list[float]]:
    """The resolution cells over which a coefficient of 1 smears a path: by migration, by acceleration, and by
    curvature along each axis of the array.
    """
    own, array = obs.remembered(Patterns.of), obs.axes.array
    band, time = (float(obs.axes[axis][-1] - obs.axes[axis][0]) for axis in (DELAY, DOPPLER))
    migration, acceleration = (own.scale[:JERK] * time / (2 * math.pi)).tolist()
    wavelengths = (array.per_cosine / array.cell).detach() * (array.spread > 0) * own.places.any()
    curvature = NEARNESS * obs.allocation.geometry.wavelength * wavelengths.square()
    return migration * band, 2 * acceleration * time, curvature.tolist()
