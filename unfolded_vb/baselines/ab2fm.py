"""AoA-based 2D-FFT MUSIC (AB2FM) on the pilots, for a fully digital array.

After Zhao, Ni, Feng, Li, Bu and Zhang, "High-Resolution Uplink Sensing in Millimeter-Wave ISAC Systems":

1. MUSIC on the antenna covariance, smoothed over frequency, gives the angles.
2. A beam on the direct path, with nulls on the other angles, is the reference.
3. Dividing the other beams by it cancels the timing offset and the CFO.
4. For each angle, 2-D MUSIC on that ratio gives delay and Doppler relative to the direct path.

The same search on the reference itself gives the offsets, and least squares the gains.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from unfolded_vb.baselines.music import music_peaks
from unfolded_vb.baselines.pilots import NOISE_FLOOR, Fit, Pilots, estimate_from_pilots
from unfolded_vb.baselines.plane import Plane
from unfolded_vb.errors import InputError
from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.ofdm.tensors import abs2
from unfolded_vb.sensing.estimate import Estimate

# MUSIC's peaks are sharper than a beam's, so its grid is finer.
OVERSAMPLING = 4
# The subcarrier window slides over a third of the band, which is near the least variance, up to this limit.
MAX_SHIFTS = 32
# A further path in one beam must stand this far above the median eigenvalue; noise reaches about 2.5.
PROMINENCE = 4.0
MAX_PATHS_PER_ANGLE = 4


def ab2fm(frames: Frames) -> Estimate:
    """Estimate the paths from the pilots by AB2FM, and detect the data with the channel that they make.

    Raises:
        InputError: the array has a single antenna.
    """
    if frames.geometry.num_antennas < 2:
        raise InputError(
            "array_shape: ab2fm needs at least 2 antennas for its reference beam, got 1. Use another method"
        )
    return estimate_from_pilots(frames, _fit_paths)


def _fit_paths(pilots: Pilots) -> Fit:
    angles, noise = _angles(pilots)
    angles, combiner = _zero_forcing(pilots, angles, noise)
    beams = (pilots.y @ combiner).T
    beam_noise = noise * abs2(combiner).sum(0)
    direct = int((abs2(beams).mean(1) - beam_noise).argmax())
    reference = beams[direct]

    own = _delay_doppler(pilots, reference * pilots.amplitude, pilots.window(None))
    if len(own) > 1:  # the others in this beam are sought again, about the first
        own = _delay_doppler(pilots, reference * pilots.amplitude, pilots.window(own[0]))
    # A plain division would let each fade of a noisy reference swamp the ratio.
    inverse = reference.conj() / (abs2(reference) + beam_noise[direct] + NOISE_FLOOR)
    relative = pilots.window(own[0]) - own[0]
    found = []
    for number, (angle, beam) in enumerate(zip(angles, beams, strict=True)):
        peaks = own if number == direct else own[0] + _delay_doppler(pilots, beam * inverse, relative)
        found.append(torch.cat([peaks, angle.expand(len(peaks), 2)], 1))
    return _significant(pilots, torch.cat(found))


def _angles(pilots: Pilots) -> tuple[Tensor, float]:
    """Spatial frequencies [angle, 2], at least one, and the noise variance."""
    snapshots, index = pilots.y, pilots.array.index
    if torch.allclose(index, -index.flip(0)):
        # On a symmetric array, forward-backward averaging also separates two paths of equal delay.
        snapshots = torch.cat([snapshots, snapshots.flip(1).conj()])
    power, vectors = (x.flip(-1) for x in torch.linalg.eigh(snapshots.T @ snapshots.conj()))
    rows, columns = snapshots.shape
    order = 1
    while True:
        freedom = max((rows - order) * (columns - order), 1)
        noise = max(float(power[order:].sum()) / freedom, NOISE_FLOOR)
        # The largest singular value of noise is near √rows + √columns, and hardly ever 1.5 more.
        edge = noise * (math.sqrt(rows - order) + math.sqrt(columns - order) + 1.5) ** 2
        if order + 1 >= min(rows, columns) or power[order] < edge:
            break
        order += 1
    array = replace(pilots.array, oversampling=2 * OVERSAMPLING)
    return music_peaks(array, vectors[:, :order].T, -array.width / 2), noise


def _zero_forcing(pilots: Pilots, angles: Tensor, noise: float) -> tuple[Tensor, Tensor]:
    """The angles that can be told apart, and a beam [antenna, angle] on each with nulls on the others.

    Nulling an angle that all but coincides with another amplifies the noise. Where a beam's noise would
    exceed the whole power at one antenna, the two count as one angle, and their delays tell the paths apart.
    """
    while True:
        steering = pilots.array.steering(angles)
        gram = steering @ steering.mH + NOISE_FLOOR * torch.eye(len(angles))
        combiner = torch.linalg.solve(gram, steering).mH
        worst, noisiest = (noise * abs2(combiner).sum(0)).max(0)
        if worst <= 1 or len(angles) == 1:
            return angles, combiner
        angles = angles[torch.arange(len(angles)) != noisiest]


def _delay_doppler(pilots: Pilots, signal: Tensor, start: Tensor) -> Tensor:
    """The peaks [peak, 2] of `signal` [pilot], the strongest first, from snapshots shifted along the band."""
    index, width = pilots.elements.index, float(pilots.elements.width[0])
    subcarrier = (index[:, 0] - index[:, 0].min()).round().long()
    times, symbol = index[:, 1].unique(return_inverse=True)
    last, stride = int(subcarrier.max()), round(2 * math.pi / width) if width else 1
    shifts = stride * torch.arange(min(max((last // stride + 1) // 3, 1), MAX_SHIFTS))
    grid = signal.new_zeros(last + 1, len(times))  # a missing pilot counts as zero
    grid[subcarrier, symbol] = signal
    inside = subcarrier <= last - shifts[-1]
    snapshots = grid[subcarrier[inside] + shifts[:, None], symbol[inside]]

    power, mixtures = (x.flip(-1) for x in torch.linalg.eigh(snapshots @ snapshots.mH))
    floor = max(PROMINENCE * float(power.median()), NOISE_FLOOR * float(power[0]))
    order = min(max(int((power > floor).sum()), 1), MAX_PATHS_PER_ANGLE)
    subspace = torch.linalg.qr((mixtures[:, :order].mH @ snapshots).T).Q.T
    peaks = music_peaks(Plane(index[inside], pilots.elements.stride, OVERSAMPLING), subspace, start)
    strength = (pilots.elements.steering(peaks).conj() @ signal).abs()
    return peaks[strength.argsort(descending=True)]


def _significant(pilots: Pilots, frequency: Tensor) -> Fit:
    """Least-squares gains, dropping one by one the paths that noise could have made."""
    gram, correlation = pilots.normal_equations(frequency)
    gram = gram + NOISE_FLOOR * pilots.y.numel() * torch.eye(len(gram))
    kept = torch.arange(len(frequency))
    while len(kept):
        inverse = torch.linalg.inv(gram[kept][:, kept])
        fit = Fit(inverse @ correlation[kept], frequency[kept])
        energy = abs2(fit.gain) / inverse.diagonal().real
        if len(fit) <= pilots.max_paths:
            noise = pilots.noise_variance(pilots.residual(fit), len(fit))
            if energy.min() >= pilots.threshold(len(fit)) * noise:
                return fit
        kept = kept[torch.arange(len(kept)) != energy.argmin()]
    return Fit.empty()
