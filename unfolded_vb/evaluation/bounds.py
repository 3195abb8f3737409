"""What no receiver can beat: Cramér–Rao bounds, and the error rates with a perfect channel.

Each function takes frames and their truth, and returns tallies under the names of the metrics that it bounds.
"""

import torch
from torch import Tensor

from unfolded_vb.evaluation.metrics import Tally, channel_nmse, score
from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.ofdm.geometry import DELAY, DOPPLER, HORIZONTAL, VERTICAL
from unfolded_vb.ofdm.steering import Axes, invert_information, path_information, synthesize
from unfolded_vb.ofdm.tensors import abs2, phasor, squared_norm
from unfolded_vb.sensing.localisation import locate
from unfolded_vb.sensing.readout import Combined, detect
from unfolded_vb.simulation.truth import Truth

# A true channel further than this NMSE from its listed paths has clusters or jitter, and gets no bound.
MODEL_TOLERANCE = 1e-8


def known_data_bound(frames: Frames, truth: Truth) -> dict[str, Tally]:
    """The bound for a receiver that is told every symbol. For the channel it is 3L / (N·K·M·SNR)."""
    return _cramer_rao(frames, truth, truth.symbols * frames.used)


def pilot_only_bound(frames: Frames, truth: Truth) -> dict[str, Tally]:
    """The bound for a receiver that uses only the pilots."""
    return _cramer_rao(frames, truth, frames.pilots)


def perfect_channel(frames: Frames, truth: Truth) -> dict[str, Tally]:
    """SER and BER on the same noise, for a receiver that is told the channel and the noise variance."""
    power = squared_norm(truth.channel.to(torch.complex128)).mean((1, 2))
    noise_variance = torch.maximum(truth.noise_variance, 1e-12 * power)  # a noise-free frame has none
    upright, turn = frames.upright(), frames.data_turn
    symbols, llr = detect(upright, Combined.of(upright.y, truth.channel.to(frames.y.dtype), noise_variance))
    symbols = symbols if turn is None else symbols * turn
    return score({"symbols": symbols, "llr": llr}, truth, frames)


def _cramer_rao(frames: Frames, truth: Truth, known: Tensor) -> dict[str, Tally]:
    per_frame = [_variances(frames[i], truth[i : i + 1], known[i : i + 1]) for i in range(len(frames))]
    tallies = {}
    for name in dict.fromkeys(name for variances in per_frame for name in variances):
        parts = [Tally.of(variances.get(name, torch.tensor([torch.nan]))[None]) for variances in per_frame]
        tallies[name] = Tally(torch.cat([p.total for p in parts]), torch.cat([p.count for p in parts]))
    return tallies


def _variances(frame: Frames, truth: Truth, known: Tensor) -> dict[str, Tensor]:
    """The least variance of each term of each metric, in a single frame."""
    geometry, count = frame.geometry, int(truth.gain.isfinite().sum())
    delay, doppler = truth.delay[0, :count], truth.doppler[0, :count]
    total = (delay + truth.timing_offset, doppler + truth.cfo)
    angles = (truth.azimuth[0, :count], truth.elevation[0, :count])
    frequency = geometry.frequency(*(x.double().nan_to_num() for x in (*total, *angles)))
    # Centred indices keep the information matrix well conditioned.
    axes = Axes.of(geometry).centred(known[0] != 0)
    gain = truth.gain[0, :count] * phasor(axes.turn(frequency))
    channel = synthesize(axes, gain[None], frequency[None], truth.channel.dtype)
    if not count or not channel_nmse(channel, truth.channel, frame.used) < MODEL_TOLERANCE:
        return {}

    antennas = torch.ones(1, geometry.num_antennas)
    information = path_information(
        axes, gain[None], frequency[None], abs2(known.to(torch.complex128)), antennas
    )[0]
    seen = [*(int((known[0] != 0).any(axis).sum()) for axis in (1, 0)), *geometry.panel]
    shown = torch.tensor([size > 1 for size in seen])
    free = torch.cat([torch.ones(2, dtype=torch.bool), shown]).repeat(count)
    unit_covariance = invert_information(information * free * free[:, None])
    covariance = unit_covariance * truth.noise_variance

    # Information at unit weight is 2 Re(DᴴD) for the channel's derivatives D, so E‖δh‖² is half this trace.
    everywhere = path_information(axes, gain[None], frequency[None], frame.used, antennas)[0]
    energy = (squared_norm(channel.to(torch.complex128)) * frame.used).sum()
    variances = {"channel_nmse": (covariance * everywhere).sum() / (2 * energy)}

    precision = 1 / unit_covariance.diagonal().view(count, 6)[:, 2 + DOPPLER].clamp_min(1e-300)
    static = precision * (doppler == 0)
    direct = (delay == 0).double()
    parameters = torch.cat([torch.view_as_real(gain), frequency], 1)
    report = _Report(frame, axes, shown, direct / direct.sum(), static / static.sum())
    for name, slope in torch.func.jacrev(report)(parameters).items():
        slope = slope.flatten(-2)
        variances[name] = ((slope @ covariance) * slope).sum((-2, -1))
    return variances


class _Report:
    """The read-out as a smooth function of each path's Re gain, Im gain, θ, φ, ω, ψ.

    The `direct` weights pick the path that defines the timing offset, and the `static` weights average the
    paths that define the CFO. Where there is no such path they are NaN, and what rests on them has no bound.
    """

    def __init__(self, frame: Frames, axes: Axes, shown: Tensor, direct: Tensor, static: Tensor) -> None:
        self.frame, self.axes, self.shown, self.direct, self.static = frame, axes, shown, direct, static

    def __call__(self, parameters: Tensor) -> dict[str, Tensor]:
        """By metric, the values [term, component] whose squared errors add up to it."""
        frame, shown, frequency = self.frame, self.shown, parameters[:, 2:]
        gain = torch.complex(parameters[:, 0], parameters[:, 1]) * phasor(-self.axes.turn(frequency))
        delay, doppler, across, up = (frequency / frequency.new_tensor(frame.geometry.phase_per_unit)).T
        elevation = (up * shown[VERTICAL]).asin()
        azimuth = (across / elevation.cos()).asin()
        values = {"gain_mse": torch.view_as_real(gain)}
        if shown[HORIZONTAL]:
            values["azimuth_mse"] = azimuth[:, None]
        if shown[VERTICAL]:
            values["elevation_mse"] = elevation[:, None]
        if shown[DOPPLER] and self.static.isfinite().all():
            cfo = self.static @ doppler
            values["cfo_mse"] = cfo.view(1, 1)
            values["velocity_mse"] = (doppler - cfo)[:, None] * frame.geometry.wavelength
        if shown[DELAY] and self.direct.isfinite().all():
            timing_offset, scattered = self.direct @ delay, self.direct == 0
            values["timing_offset_mse"] = timing_offset.view(1, 1)
            if scattered.any():
                excess = delay[scattered] - timing_offset
                values["delay_mse"] = excess[:, None]
                if frame.ue_position is not None and shown[HORIZONTAL:].all():
                    ray = azimuth[None, scattered], elevation[None, scattered], excess[None]
                    values["position_mse"] = locate(*ray, frame.ue_position, frame.bs_position)[0]
        return values
