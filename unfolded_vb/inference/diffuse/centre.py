"""The diffuse term's first prior: centred on the strongest arrival, with the profiles at their prior odds."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from unfolded_vb.inference.diffuse.axes import DELAYS, Axis, beam_steps, prefix_of, typical_shift
from unfolded_vb.inference.diffuse.spectra import Prior, Spectrum
from unfolded_vb.inference.model.band import Band
from unfolded_vb.inference.model.learnt import LearntPriors
from unfolded_vb.inference.model.significance import SIGNIFICANT_EVIDENCE, surprise
from unfolded_vb.ofdm.geometry import Geometry
from unfolded_vb.ofdm.tensors import abs2, phasor
from unfolded_vb.sensing.offsets import search_window

# The log odds against a channel that begins outside the prefix.
OUTSIDE_PREFIX = 5.0
# Offsets are tried so many to a resolution cell, or to their typical size if that is less.
PER_CELL = 4
# One plane wave is only roughly the channel, so its fit counts for no more than this against the prior.
DELAY_NATS, SHIFT_NATS = 20.0, 500.0
# Under a Hann window, the sidelobes of a few arrivals stay below this share of the strongest.
SIDELOBES = 3e-3


def timing_odds(theta: Tensor, geometry: Geometry) -> Tensor:
    """The log prior of a timing offset, as a phase step, which falls with delay."""
    prefixes = -theta / prefix_of(geometry)
    return -OUTSIDE_PREFIX * ((prefixes < -0.25) | (prefixes > 1)) - prefixes.abs()


def shift_odds(phi: Tensor, geometry: Geometry) -> Tensor:
    """The log prior of a frequency shift, as a phase step. Its tails are heavy."""
    return -1.5 * (phi / typical_shift(geometry)).square().log1p()


def prior_about(
    centre: Tensor,
    power: Tensor,
    axes: Sequence[Axis],
    geometry: Geometry,
    learnt: LearntPriors,
    cfo: bool = False,
) -> Prior:
    """For the phase steps [frame, stream, 4] of the `centre`, and a `power` [frame, stream].

    With `cfo`, Doppler shifts are expected about the centre's and not about zero.
    """
    array, delay, time = axes
    prefix, typical = prefix_of(geometry), typical_shift(geometry)
    theta, phi = (x.to(power.dtype)[..., None, None] for x in centre[..., :2].unbind(2))
    onset, shift, width = (
        theta - delay.shifts * delay.unit,
        phi * (not cfo) + time.shifts * time.unit,
        time.widths * time.unit,
    )
    # Independent antennas have no direction to choose, so they count for as much as a choice among all.
    choice = torch.where(array.widths < array.widths[-1], -math.log(len(array.positions) + 1), 0.0)
    odds = (
        choice.expand(*power.shape, -1, -1) + learnt.array(array.widths),
        timing_odds(onset, geometry) + learnt.delay(delay.widths * (delay.unit / prefix), -onset / prefix),
        shift_odds(shift, geometry)
        + shift_odds(width, geometry)
        + torch.gradient(time.shifts[0])[0].log()
        + learnt.doppler(width / typical, shift / typical),
    )
    spectra = []
    for axis, steps, own in zip(
        axes, (centre[..., 2:], -centre[..., :1], centre[..., 1:2]), odds, strict=True
    ):
        steering, own = phasor(steps @ axis.positions.T.double()).to(axis.basis.dtype), own.flatten(2)
        spectrum = Spectrum(steering, own.log_softmax(2), torch.zeros_like(own), own)
        spectra.append(replace(spectrum, powers=spectrum.profile(axis, learnt.tail().to(power.dtype))))
    return Prior(tuple(spectra), power, torch.zeros_like(power))


def strongest_arrival(
    drive: Tensor,
    precision: Tensor,
    strides: Tensor,
    axes: Sequence[Axis],
    geometry: Geometry,
    band: Band,
    known: Tensor | None = None,
) -> Tensor:
    """The likeliest phase steps [frame, stream, 4] of one plane wave, one axis after another.

    Args:
        drive: [frame, stream, antenna, subcarrier, symbol], of the pilots on the `band`.
        precision: [frame, stream, subcarrier, symbol].
        strides: [stream, 2]; θ and φ are sought within ±π over these.
        known: [frame, stream, 2], offsets that the frames state. Aliases are then chosen about them.
    """
    array, delay, time = axes
    per_symbol, reach = precision.sum(2), math.pi / strides[..., None]
    # Symbols with a few pilot tones leave the delay open.
    training = 2 * per_symbol >= per_symbol.amax(2, keepdim=True)
    scale, columns = training * per_symbol.clamp_min(1e-30).rsqrt(), training.flatten(0, 1).any(0)
    size = PER_CELL * max(band.width, math.ceil(2 * math.pi / prefix_of(geometry)))
    grid = 2 * math.pi * torch.fft.fftfreq(size, dtype=torch.float64, device=drive.device)
    lines = (drive[..., columns] * scale[:, :, None, None, columns]).mT.flatten(2, 3)
    heard = _capped(abs2(torch.fft.fft(lines, size)).sum(2), DELAY_NATS)
    odds, cfo = (
        timing_odds(grid, geometry).masked_fill(grid.abs() > reach[:, 0], -math.inf),
        grid.new_zeros(()),
    )
    if known is not None:
        start = search_window(2 * reach[..., 0].double(), 2 * math.pi / band.width)[:, :1]
        past = (grid - known[..., :1] - start) % (2 * math.pi)
        stated = timing_odds(start + past, geometry).masked_fill(past > 2 * reach[:, 0], -math.inf)
        odds, cfo = stated.where(past.isfinite(), odds), known[..., 1:].nan_to_num()
    theta = grid[(heard + odds).argmax(2)]

    # Over time, each hop's training is one series at that delay, and each pilot tone is another.
    back = phasor(theta[..., None] * delay.positions[:, 0]).to(drive.dtype)
    hops = torch.nn.functional.one_hot(torch.tensor(band.hop, device=drive.device)).T * training[:, :, None]
    tones = (precision * ~training[:, :, None]).flatten(0, 1).any(0).any(1)
    series = torch.cat([(back[:, :, None, None] @ drive) * hops[:, :, None], drive[:, :, :, tones]], 3)
    energy = torch.cat([(hops * per_symbol[:, :, None]).sum(3), precision[:, :, tones].sum(3)], 2)
    series = series * energy.clamp_min(1e-30).rsqrt()[:, :, None, :, None]
    times = time.positions[:, 0].double()
    lines_in_time = series.flatten(2, 3) * phasor(-cfo[..., None] * times).to(series.dtype)
    phi = (cfo + _likeliest_shift(lines_in_time, times, reach[:, 1], geometry)[..., None])[..., 0]

    with torch.device("cpu"):
        steps = beam_steps(geometry) if len(array.widths) > 1 else torch.zeros(1, 2).double()
    steps, back = steps.to(drive.device), phasor(-phi[..., None] * time.positions[:, 0]).to(drive.dtype)
    beams = phasor(-steps @ array.positions.T.double()).to(drive.dtype)
    direction = steps[abs2(beams @ (series * back[:, :, None, None]).sum(4)).sum(3).argmax(2)]
    theta = theta + _early_room(lines, grid - theta[..., None], reach[:, 0], delay.unit)
    return torch.cat([theta[..., None], phi[..., None], direction], 2)


def _capped(nats: Tensor, most: float) -> Tensor:
    return nats / (nats.amax(2, keepdim=True) / most).clamp_min(1)


def _early_room(lines: Tensor, lead: Tensor, reach: Tensor, prefix: float) -> Tensor:
    """[frame, stream]: how much earlier the centre must lie, for the term to hold the first clear arrival.

    Args:
        lines: [frame, stream, any, subcarrier].
        lead: [frame, stream, cell], by which each cell of their FFT comes before the strongest arrival.
    """
    taper = torch.hann_window(lines.shape[3] + 2, False, dtype=lines.real.dtype, device=lines.device)[1:-1]
    power = abs2(torch.fft.fft(lines * taper, lead.shape[2])).sum(2)
    peaks = (power >= power.roll(1, 2)) & (power >= power.roll(-1, 2))
    peaks &= power > SIDELOBES * power.amax(2, keepdim=True)
    ratio = power / power.median(2, keepdim=True).values.clamp_min(1e-30) * math.log(2)
    peaks &= surprise(ratio, lines.shape[2]) > SIGNIFICANT_EVIDENCE + math.log(lines.shape[3])
    # Further ahead, a peak may be the alias of a late arrival.
    peaks &= lead <= (2 * reach - prefix).clamp_max(prefix)
    return ((lead * peaks).amax(2) + 0.8 * DELAYS[0] * prefix).relu()


def _likeliest_shift(series: Tensor, times: Tensor, reach: Tensor, geometry: Geometry) -> Tensor:
    """[frame, stream], for `series` [frame, stream, any, symbol] with gains of their own."""
    count = math.ceil(PER_CELL * max(float(times[-1] - times[0] + 1), math.pi / typical_shift(geometry)))
    grid = torch.arange(-count, count, dtype=times.dtype, device=times.device) * (math.pi / count)
    # An FFT needs the times on a grid, here of a quarter symbol.
    slots = (PER_CELL * (times - times[0])).round().long()
    line = series.new_zeros(*series.shape[:-1], 2 * count * PER_CELL).index_add_(-1, slots, series)
    power = abs2(torch.fft.fft(line).roll(count, -1)[..., : 2 * count]).sum(2)
    odds = _capped(power, SHIFT_NATS) + shift_odds(grid, geometry)
    # Aliases are equally high, so each peak is judged at its top and not where the grid happens to meet it.
    before, after = odds.roll(1, 2), odds.roll(-1, 2)
    vertex = ((after - before) / (2 * (2 * odds - before - after)).clamp_min(1e-30)).clamp(-0.5, 0.5)
    top = odds + (after - before) * vertex / 4
    best = top.masked_fill(grid.abs() > reach, -math.inf).argmax(2, keepdim=True)
    return (grid + vertex * (math.pi / count)).gather(2, best)[..., 0]
