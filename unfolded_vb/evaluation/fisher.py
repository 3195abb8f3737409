"""The Cramér–Rao bound of one transmitter in one frame, on any array.

A path has four phase steps, which the transmitter's layers share, and in each layer a log amplitude and a
phase for each group of antennas. Each derivative of a layer's channel is a product of a function on the grid
and one on the array, so the exact Fisher matrix is a product of two small Gram matrices.

With curved wavefronts each path's distance is unknown too, and in a scene that moves on, its migration and
its acceleration. Clutter counts as known, as does any finer detail of the motion. That only lowers the bound.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_vb.evaluation.metrics import channel_nmse
from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.ofdm.geometry import DELAY, DOPPLER, HORIZONTAL, Geometry
from unfolded_vb.ofdm.manifold import Manifold, direction
from unfolded_vb.ofdm.orientation import angles_of
from unfolded_vb.ofdm.steering import invert_information
from unfolded_vb.ofdm.tensors import phasor, squared_norm
from unfolded_vb.sensing.localisation import locate
from unfolded_vb.simulation.channel import array_phase, spherical_wave
from unfolded_vb.simulation.truth import Truth

# A true channel further than this NMSE from its listed paths has clusters or jitter, and gets no bound.
MODEL_TOLERANCE = 1e-8
# The Gram matrix of so many derivatives takes 256 MiB.
MAX_DERIVATIVES = 4096
STEPS = 4
# The step over which a wavefront's slopes are taken.
NUDGE = 1e-5


def least_variances(
    frames: Sequence[Frames], truths: Sequence[Truth], known: Tensor
) -> list[dict[str, Tensor]]:
    """For each layer of a transmitter, the least variance of each term of each metric.

    Args:
        frames, truths: each layer's part of one frame.
        known: [layer, subcarrier, symbol], the symbols that the receiver is told, and 0 elsewhere.
    """
    model = _Model.of(frames, truths, (known != 0).any(0))
    if model is None:
        return [{} for _ in frames]
    unit_covariance = invert_information(model.information(known))
    covariance, count = unit_covariance * truths[0].noise_variance, len(model.steps)
    doppler_variance = unit_covariance.diagonal()[DOPPLER : STEPS * count : STEPS]
    static = ~truths[0].moving[0, :count] / doppler_variance.clamp_min(1e-300)
    layers = []
    for layer, (frame, truth) in enumerate(zip(frames, truths, strict=True)):
        alone = torch.zeros_like(known).index_copy(0, torch.tensor([layer]), frame.used.to(known.dtype))
        # At unit weight, information is 2 Re(DᴴD) for the derivatives D, so E‖δh‖² is half the trace.
        energy = (squared_norm(truth.channel.to(torch.complex128)) * frame.used).sum()
        variances = {"channel_nmse": (covariance * model.information(alone)).sum() / (2 * energy)}
        rows = model.rows[layer, :, : STEPS + 2].flatten()
        own, report = covariance[rows[:, None], rows], _Report(model, frame, truth, static / static.sum())
        for name, slope in torch.func.jacrev(report)(covariance.new_zeros(count, STEPS + 2)).items():
            slope = slope.flatten(-2)
            variances[name] = ((slope @ own) * slope).sum((-2, -1))
        layers.append(variances)
    return layers


@dataclass(frozen=True)
class _Model:
    array: Manifold
    steps: Tensor  # [path, 4]
    middle: Tensor  # [2]: the subcarrier and the time from which the indices count, for a good condition
    shown: Tensor  # [4]: the steps that the known symbols and the array can show
    on_grid: Tensor  # [path, kind, element]: a path, and its derivatives by two steps and any motion
    kinds: list[int]  # of each derivative
    on_array: Tensor  # [layer, path, derivative, antenna]
    rows: Tensor  # [layer, path, derivative]: the parameter that each derivative is by

    @classmethod
    def of(cls, frames: Sequence[Frames], truths: Sequence[Truth], known: Tensor) -> "_Model | None":
        """None if the channel is not its listed paths, or they have too many parameters."""
        geometry, truth = frames[0].geometry, truths[0]
        array, count = geometry.manifold(), int(truth.gain.isfinite().sum())
        width = STEPS + 2 * array.num_groups
        if not 0 < len(frames) * count * width <= MAX_DERIVATIVES or not known.any():
            return None
        values = truth.delay + truth.timing_offset, truth.doppler + truth.cfo, truth.azimuth, truth.elevation
        delay, doppler, azimuth, elevation = (x[0, :count].double().nan_to_num() for x in values)
        steps = geometry.frequency(delay, doppler, azimuth, elevation)
        times = steps.new_tensor(geometry.symbol_times) / geometry.symbol_duration
        index = torch.cartesian_prod(torch.arange(geometry.num_subcarriers).to(times), times).T
        middle, waves = index[:, known.flatten()].mean(1), phasor(steps[:, :HORIZONTAL] @ index)
        motion, turn = _motion(geometry, truth, index)
        waves = waves * phasor(turn[:count])

        gains = torch.stack(
            [x.gain[0, :count, None] if x.group_gain is None else x.group_gain[0, :count] for x in truths]
        )
        if gains.shape[2] != array.num_groups:
            return None
        beams = gains[..., array.group] * phasor(array_phase(geometry, azimuth, elevation))
        sphere = _sphere(geometry, truth, steps[:, HORIZONTAL:])
        beams, listed = beams * sphere[:, 0].exp(), truth.clutter_points is truth.delay_rate is None
        for frame, layer, beam in zip(frames, truths, beams, strict=True):
            channel = (waves.T @ beam).view_as(layer.channel)
            if listed and not channel_nmse(channel, layer.channel, frame.used) < MODEL_TOLERANCE:
                return None

        seen = torch.stack([known.any(other).sum() > 1 for other in (1, 0)])
        shown = torch.cat([seen, array.spanned(torch.ones(1, geometry.num_antennas))[0]])
        slopes = torch.cat(
            [torch.ones_like(index[:1]), 1j * (index - middle[:, None]) * seen[:, None], 1j * motion]
        )
        turns = 1j * array.slopes(steps[:, HORIZONTAL:]).expand(count, -1, -1) + sphere[:, 1:3]
        turns, curved = turns * shown[HORIZONTAL:, None], sphere[:, 3:]
        by_gain = torch.stack([array.members + 0j, 1j * array.members], 1).flatten(0, 1)
        factors = torch.cat(
            [
                torch.ones_like(turns),
                turns,
                by_gain.expand(count, -1, -1),
                curved,
                torch.ones_like(turns[:, : len(motion)]),
            ],
            1,
        )
        kinds = [1, 2] + [0] * (width - 2 + curved.shape[1]) + [3, 4][: len(motion)]
        shared = torch.arange(count * STEPS).view(count, STEPS).expand(len(frames), -1, -1)
        own = count * STEPS + torch.arange(gains.numel() * 2).view(len(frames), count, -1)
        more = (
            int(own.max()) + 1 + torch.arange(count * (len(kinds) - width)).view(1, count, len(kinds) - width)
        )
        rows = torch.cat([shared, own, more.expand(len(frames), -1, -1)], 2)
        on_grid, on_array = waves[:, None] * slopes, beams[:, :, None] * factors
        return cls(array, steps, middle, shown, on_grid, kinds, on_array, rows)

    def information(self, symbols: Tensor) -> Tensor:
        """The Fisher matrix at unit noise variance, given `symbols` [layer, subcarrier, symbol]."""
        layers, count, _ = self.rows.shape
        sent = (symbols.flatten(1)[:, None, None] * self.on_grid).flatten(0, 2)
        first = self.on_grid.shape[1] * torch.arange(layers * count)[:, None]
        pick = (first + torch.tensor(self.kinds)).flatten()
        beams, rows = self.on_array.flatten(0, 2), self.rows.flatten()
        gram = 2 * ((sent.conj() @ sent.T)[pick[:, None], pick] * (beams.conj() @ beams.T)).real
        size = int(rows.max()) + 1
        return gram.new_zeros(size, size).index_put((rows[:, None], rows), gram, accumulate=True)


def _motion(geometry: Geometry, truth: Truth, index: Tensor) -> tuple[Tensor, Tensor]:
    """The patterns [0 or 2, element] of migration and acceleration, and each path's phase from them."""
    if truth.delay_rate is None or truth.acceleration is None:
        return index[:0], index.new_zeros(truth.gain.shape[1], 1)
    frequency = (index[0] - geometry.num_subcarriers // 2) * geometry.subcarrier_spacing
    time, wavenumber = index[1] * geometry.symbol_duration, 2 * math.pi / geometry.wavelength
    patterns = torch.stack(
        [
            -2 * math.pi * frequency * time,
            wavenumber * (1 + frequency / geometry.carrier_frequency) * time**2 / 2,
        ]
    )
    return patterns, torch.stack([truth.delay_rate[0], truth.acceleration[0]], 1).nan_to_num() @ patterns


def _sphere(geometry: Geometry, truth: Truth, steps: Tensor) -> Tensor:
    """[path, 3 or 4, antenna]: ln of each wave over a plane one, and its slopes in ω, ψ and any distance."""
    if truth.distance is None:
        return steps.new_zeros(len(steps), 3, geometry.num_antennas) + 0j
    array, nudges = geometry.manifold(), NUDGE * torch.eye(4, 3, dtype=steps.dtype).roll(1, 0)[:, None]
    true = direction(*(x[0, : len(steps)].nan_to_num() for x in (truth.azimuth, truth.elevation)))
    towards = true + array.direction(steps + nudges[..., :2])[0] - array.direction(steps)[0]
    azimuth, elevation = angles_of(torch.nn.functional.normalize(towards, dim=2)).flatten(0, 1).T
    distance = (truth.distance[0, : len(steps)] * (1 + nudges[..., 2])).flatten()
    amplitude, phase = spherical_wave(geometry, azimuth, elevation, distance)
    logs = torch.complex(amplitude.log(), phase - array_phase(geometry, azimuth, elevation))
    logs = logs.view(4, len(steps), -1).transpose(0, 1)
    return torch.cat([logs[:, :1], (logs[:, 1:] - logs[:, :1]) / NUDGE], 1)


@dataclass(frozen=True)
class _Report:
    """The read-out as a smooth function of the errors in each path's steps, log amplitude and phase.

    Unless the frame states them, the direct path defines the timing offset, and the `static` weights average
    the paths that define the CFO. Where there is no such path, what rests on it has no bound.
    """

    model: _Model
    frame: Frames
    truth: Truth
    static: Tensor

    def __call__(self, errors: Tensor) -> dict[str, Tensor]:
        """By metric, the values [term, component] whose squared errors add up to it."""
        frame, model, geometry = self.frame, self.model, self.frame.geometry
        gain, delay, azimuth, elevation = (
            getattr(self.truth, key)[0, : len(errors)] for key in ("gain", "delay", "azimuth", "elevation")
        )
        steps = model.steps + errors[:, :STEPS]
        towards = self._direction(
            steps[:, HORIZONTAL:], direction(azimuth.nan_to_num(), elevation.nan_to_num())
        )
        # A gain is that at subcarrier 0, symbol 0 and the place from which the antennas' positions count.
        place = 2 * math.pi / geometry.wavelength * geometry.positions()[0]
        turn = (
            model.array.phase(steps[:, HORIZONTAL:])[:, 0]
            - towards @ place
            - steps[:, :HORIZONTAL] @ model.middle
        )
        values = {
            "gain_mse": gain.abs()[:, None] * torch.stack([errors[:, STEPS], errors[:, STEPS + 1] + turn], 1)
        }
        azimuth, elevation = towards[:, 1].atan2(towards[:, 0]), towards[:, 2].asin()
        named = model.array.names_angles(model.shown[HORIZONTAL:])
        for name, angle, is_named in zip(("azimuth", "elevation"), (azimuth, elevation), named, strict=True):
            if is_named:
                values[f"{name}_mse"] = angle[:, None]
        total, doppler = (steps[:, axis] / geometry.phase_per_unit[axis] for axis in (DELAY, DOPPLER))
        if model.shown[DOPPLER] and frame.known_cfo is not None:
            values["velocity_mse"] = doppler[:, None] * geometry.wavelength
        elif model.shown[DOPPLER] and self.static.isfinite().all():
            cfo = self.static @ doppler
            values["cfo_mse"] = cfo.view(1, 1)
            values["velocity_mse"] = (doppler - cfo)[:, None] * geometry.wavelength
        timing_offset, scattered = frame.known_timing_offset, delay != 0
        if model.shown[DELAY] and timing_offset is None and not scattered.all():
            timing_offset = total[~scattered].mean()
            values["timing_offset_mse"] = timing_offset.view(1, 1)
        if model.shown[DELAY] and timing_offset is not None and scattered.any():
            excess = total[scattered] - timing_offset
            values["delay_mse"] = excess[:, None]
            if frame.ue_position is not None and named.all():
                ray = azimuth[None, scattered], elevation[None, scattered], excess[None]
                ends = frame.ue_position, frame.bs_position, frame.bs_orientation
                values["position_mse"] = locate(*ray, *ends)[0]
        return values

    def _direction(self, steps: Tensor, true: Tensor) -> Tensor:
        """Unit vectors [path, 3], on that side of a flat array on which the `true` ones lie."""
        array = self.model.array
        if not array.flat:
            return array.direction(steps)[0]
        cosines = steps / array.per_cosine * self.model.shown[HORIZONTAL:]
        ahead = (1 - cosines.square().sum(1)).clamp_min(1e-24).sqrt().copysign(true @ array.basis[2])
        return torch.cat([cosines, ahead[:, None]], 1) @ array.basis
