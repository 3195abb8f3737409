"""The textbook radar detector: a periodogram over delay, Doppler and angle, with cell-averaging CFAR."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from unfolded_vb.baselines.cfar import Cfar
from unfolded_vb.baselines.filter_bank import OVERSAMPLING, FilterBank, filtered, refined
from unfolded_vb.errors import InputError
from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.ofdm.geometry import DELAY, DOPPLER, HORIZONTAL
from unfolded_vb.ofdm.lattice import Lattice
from unfolded_vb.ofdm.orientation import angles_of
from unfolded_vb.ofdm.steering import Axes
from unfolded_vb.ofdm.tensors import Batched, abs2, phasor, wrap
from unfolded_vb.sensing.offsets import known_steps, search_window

# So many of the map's peaks are looked at closely.
MAX_PEAKS = 512
# Along each axis, a peak may be this much higher than the nearest point of the map.
SCALLOPING = 1 / torch.tensor(0.5 / OVERSAMPLING).sinc().item() ** 2
# A map or a bank of filters with so many values takes 1 GiB.
MAX_POINTS = 2**26


@dataclass(frozen=True)
class Detections(Batched):
    """Peaks [frame, peak] by falling power, padded with NaN, in the units and signs of an `Estimate`."""

    gain: Tensor
    azimuth: Tensor
    elevation: Tensor
    delay: Tensor  # from `known_timing_offset`, or else from the start of the FFT window
    doppler: Tensor
    false_alarm: Tensor  # the least rate at which the peak is listed, so one run gives a whole curve
    moving: Tensor  # it is over half a Doppler cell from the CFO
    timing_offset: Tensor  # [frame]: the known one, or NaN
    cfo: Tensor  # [frame]: the known one, or else the shift that holds the most power


@torch.no_grad()
def periodogram(
    frames: Frames, false_alarm: float = 1e-3, *, remove_clutter: bool = False, taper: bool = False
) -> Detections:
    """Detect paths from the pilots. To use the data too, pass `frames.with_symbols(decisions)`.

    A peak counts with what is left of it once the sidelobes of stronger ones are taken off.

    >>> from unfolded_vb import Scenario, simulate
    >>> scenario = Scenario(64, 16, 1e6, array_shape=(4, 1), pilot_spacing=1, num_paths=1)
    >>> periodogram(simulate(scenario)[0]).delay.shape
    torch.Size([1, 1])

    Args:
        false_alarm: the chance that noise alone puts a peak into a frame's list.
        remove_clutter: subtract the mean over the symbols, once the CFO is out, and list only what moves.
        taper: Hann windows over delay and Doppler, which cost up to 3.5 dB and keep strong paths narrow.

    Raises:
        InputError: the frames have streams, or the array or the pilots do not fill a grid.
    """
    if not isinstance(false_alarm, float | int) or not 0 < false_alarm < 1:
        raise InputError(f"false_alarm: expected a chance between 0 and 1, got {false_alarm!r}")
    if frames.num_streams:
        raise InputError("num_streams: the periodogram takes one stream, as from frames.stream(0)")
    parts = [_detect(frames[i].to("cpu"), false_alarm, remove_clutter, taper) for i in range(len(frames))]
    steps, gain, chance, cell, cfo = (
        pad_sequence(list(x), batch_first=True, padding_value=torch.nan).to(frames.y.device)
        for x in zip(*parts, strict=True)
    )
    geometry, known = frames.geometry, known_steps(frames)[:, DELAY]
    per_second, per_hertz, _, _ = geometry.phase_per_unit
    array = geometry.manifold(steps.device)
    angles = angles_of(array.direction(steps[..., HORIZONTAL:].nan_to_num())[0])
    azimuth, elevation = angles.where(steps[..., HORIZONTAL:].isfinite(), torch.nan).unbind(-1)
    delay = (steps[..., DELAY] - known.nan_to_num()[:, None]) / per_second
    doppler, moving = steps[..., DOPPLER] / per_hertz, steps[..., DOPPLER].abs() > cell / 2
    return Detections(
        gain, azimuth, elevation, delay, doppler, chance, moving, known / per_second, cfo[:, 0] / per_hertz
    )


def _detect(frame: Frames, false_alarm: float, remove_clutter: bool, taper: bool) -> tuple[Tensor, ...]:
    """The peaks' phase steps [peak, 4], gains and rates; and the steps [1] of a Doppler cell and the CFO."""
    channel, plain = _channel(frame)
    time, known = plain[DOPPLER], known_steps(frame)[0]
    if remove_clutter and len(time.index) < 3:
        raise InputError(f"remove_clutter: needs pilots in 3 symbols or more, got {len(time.index)}")
    cfo = known[DOPPLER] if known[DOPPLER].isfinite() else _loudest_shift(channel, time)
    channel = channel * phasor(-cfo.nan_to_num() * time.index)[:, None, None]
    banks = [replace(plain[DELAY], tapered=taper), replace(time, tapered=taper, notched=remove_clutter)]
    banks += plain[HORIZONTAL:]

    cfar, power = Cfar.of(banks), abs2(filtered(channel, [x.filters(x.grid) for x in banks]))
    noise = cfar.noise(power).clamp_min(1e-300)
    is_peak = power > 0
    for axis in range(4):
        is_peak &= (power >= power.roll(1, axis)) & (power >= power.roll(-1, axis))
    ratio, best = (power[is_peak] / noise[is_peak]).topk(min(MAX_PEAKS, int(is_peak.sum())))
    places = is_peak.nonzero()[
        best[cfar.false_alarm(ratio * SCALLOPING**cfar.dimensions) <= false_alarm]
    ].unbind(1)
    steps, value = refined(
        channel, banks, torch.stack([x.grid[i] for x, i in zip(banks, places, strict=True)], 1)
    )

    # [filter, wave]: what each peak's filter hears of each peak's path.
    heard = torch.stack([x.filters(s) @ x.waves(s).T for x, s in zip(banks, steps.T, strict=True)]).prod(0)
    gain, level, chance = value / heard.diagonal(), noise[places], torch.ones_like(value.real)
    order = value.abs().argsort(descending=True)
    for peak in order.tolist():
        sidelobes = (heard[peak] * gain)[chance <= false_alarm].abs().sum()
        chance[peak] = cfar.false_alarm((value[peak].abs() - sidelobes).clamp_min(0).square() / level[peak])
    periods = steps.new_tensor([x.period for x in banks])
    start = -periods / 2
    if known[DELAY].isfinite():
        start[DELAY] = known[DELAY] + search_window(periods, banks[DELAY].cell)[DELAY]
    turns = periods * ((steps - start) / periods).floor()
    gain, steps = gain * phasor(turns @ torch.stack([x.index[0] for x in banks])), steps - turns
    listed = (chance <= false_alarm) & ~(remove_clutter & (steps[:, DOPPLER].abs() <= time.cell / 2))
    steps = steps.where(torch.tensor([len(x.index) > 1 for x in banks]), torch.nan)
    order = order[listed[order]]
    return steps[order], gain[order], chance[order], cfo.new_tensor([time.cell]), cfo[None]


def _channel(frame: Frames) -> tuple[Tensor, list[FilterBank]]:
    """The pilots' channel [subcarrier, symbol, column, row], and a plain bank for each of those axes."""
    (columns, rows), mask = frame.geometry.panel, frame.pilot_mask[0]
    if not mask.any():  # a dropped frame
        return _channel(frame.as_csi())
    subcarriers, symbols = mask.any(1), mask.any(0)
    if not mask[subcarriers][:, symbols].all():
        raise InputError(
            "pilots: the periodogram needs them on the same subcarriers in each of their symbols"
        )
    y, pilots = (x[0, subcarriers][:, symbols].to(torch.complex128) for x in (frame.y, frame.pilots))
    if y.any() and not (y != 0).flatten(0, 1).any(0).all():
        raise InputError("antenna_mask: the periodogram needs every antenna of the array")
    axes, lattice = Axes.of(frame.geometry), Lattice.of(mask)
    banks = [
        FilterBank(axes.subcarrier[subcarriers], lattice.subcarrier_stride),
        FilterBank(axes.time[symbols], lattice.symbol_stride),
        *(FilterBank(torch.arange(count, dtype=torch.float64)) for count in (columns, rows)),
    ]
    points = max(math.prod(len(x.grid) for x in banks), *(len(x.grid) * len(x.index) for x in banks))
    if points > MAX_POINTS:
        raise InputError(
            f"y: its periodogram takes {points:,} values at once, and the limit is {MAX_POINTS:,}"
        )
    channel = y / pilots[..., None]
    return channel.unflatten(2, (rows, columns)).mT, banks


def _loudest_shift(channel: Tensor, time: FilterBank) -> Tensor:
    """The phase step at which the mean over the symbols holds the most power; NaN if nothing shows it."""
    if len(time.index) == 1 or not channel.any():
        return time.index.new_tensor(torch.nan)
    series = channel.transpose(0, 1).flatten(1)
    gram, steps = series @ series.mH, time.grid
    for zoom in range(5):  # to a millionth of a cell, since what is left of the clutter passes for a target
        filters = time.filters(steps)
        best = steps[((filters @ gram) * filters.conj()).sum(1).real.argmax()]
        steps = best + torch.linspace(-1, 1, 65, dtype=best.dtype) * time.cell / 32**zoom
    return wrap(best, time.period)
