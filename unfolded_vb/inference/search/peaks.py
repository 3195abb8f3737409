"""Look for paths in what the posterior leaves unexplained.

An unpadded FFT over delay and both array axes nominates a few cells, each is refined off the grid, and those
that beat a constant-false-alarm-rate threshold, even after the stronger ones' sidelobes, are new paths.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_vb.inference.factors.dense import CLEAR, Dense
from unfolded_vb.inference.factors.spatial_noise import MAX_DISTORTION, SpatialNoise
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Posterior
from unfolded_vb.inference.model.significance import threshold
from unfolded_vb.inference.search.cube import (
    Cube,
    delay_window,
    measure,
    refine_peaks,
    residual_cube,
    spectrum,
)
from unfolded_vb.inference.search.floor import is_coloured, is_diffuse, log_bias, noise_floor
from unfolded_vb.ofdm.geometry import DELAY, DOPPLER
from unfolded_vb.ofdm.tensors import Batched, wrap

# Cells looked at, and peaks among them that are refined.
NOMINEES, PEAKS = 48, 8
# A frame with so many paths is crowded, and twice as many of its peaks are refined.
CROWDED = 12
# In clutter the weak targets are what is sought, and so many peaks are refined to meet those between cells.
IN_CLUTTER = 32
# An interferer's direction is known well enough to trust its null down to this share of the power.
DEEPEST_NULL = 0.02
# A stronger peak is itself measured with an error, so its sidelobes get some room.
SIDELOBE_MARGIN = 1.25
# A distinct peak has this many times the power of the cells around it: so many delays each way, and one beam.
CONTRAST, SURROUNDING_DELAYS = 25.0, 4
# Paths come first, and the noise's colour can wait, while less than this share of the residual is white.
LITTLE_NOISE = 0.25


@dataclass(frozen=True)
class Findings(Batched):
    """Candidate paths [frame, peak], the strongest first."""

    gain: Tensor
    frequency: Tensor  # [frame, peak, 4]
    signature: Tensor  # [frame, peak, group]
    snr: Tensor  # after integrating over the frame
    nats: Tensor  # what it would add to the likelihood at the noise level so far
    significant: Tensor  # against the noise
    distinct: Tensor  # and against the residual around it, which dense multipath raises
    diffuse: Tensor  # [frame]: some stretch of delays holds more than noise, be it in paths or not
    white: Tensor  # [frame]: the share of the residual that is white
    coloured: Tensor  # [frame]: the residual is not even and independent over the antennas


def find_paths(q: Posterior, obs: Observation, in_clutter: bool = False) -> Findings:
    """Search the residual of `q`, or only what moves against most of it if that is clutter."""
    cube = residual_cube(q, obs).without_clutter() if in_clutter else residual_cube(q, obs)
    power, delays, cell = spectrum(cube, obs)
    floor = noise_floor(power, cube.left(cube.doppler.expand(len(obs), -1)) > CLEAR, q, obs)
    ratio = power.detach().div_(floor.detach()[:, None, :, None].to(power.dtype))
    peaks = PEAKS * (1 + (q.paths.active.sum(1, keepdim=True) >= CROWDED))
    peaks = peaks.clamp_min(IN_CLUTTER * in_clutter)
    coarse, place, beam = _nominate(ratio, floor, cube, delays, cell, int(peaks.max()))
    frequency = _in_window(*refine_peaks(cube, coarse, cell, q.paths, obs), cube, q, obs)
    amplitude, signature, energy, likeness = measure(cube, frequency, obs)
    amplitude = amplitude * (torch.arange(amplitude.shape[1], device=peaks.device) < peaks)

    known = cube.weight.sum((1, 2)).clamp_min(1e-30)
    white = q.noise_precision * floor.mean(1) / (known * cube.aperture.diagonal(obs).sum(1))
    # A beam beside a null hears less of the noise too.
    heard = (energy / cube.aperture.diagonal(obs).sum(1, keepdim=True)).clamp(DEEPEST_NULL, 1)
    size, floor = amplitude.abs(), floor.gather(1, beam) * torch.where(cube.nulled[:, None], heard, 1.0)
    left = cube.left(frequency[..., DOPPLER])
    floor, energy = floor * left, energy * left
    order = size.argsort(dim=1, descending=True, stable=True)
    rank = order.argsort(1)
    sidelobes = ((likeness * (rank[:, None, :] < rank[:, :, None])) @ size[..., None])[..., 0]
    own_snr = (size - SIDELOBE_MARGIN * sidelobes).clamp_min(0).square() / floor
    own_snr = own_snr / _distortion(q, obs, frequency[..., DELAY] + cube.centre[:, DELAY, None])
    # Dense multipath is searched again and again, which between them meets nearly all peaks of the noise.
    diffuse = is_diffuse(ratio, delays, cell, cube, q, obs)
    refined = torch.where(diffuse | q.factors.enabled(Dense, obs) | in_clutter, math.inf, peaks[:, 0])
    level = threshold(ratio[0].numel(), obs, cube.cell_volume(cell, obs), refined)
    significant = (own_snr > level[:, None]) & (left > CLEAR)
    contrast = CONTRAST * obs.num_groups.sqrt()
    distinct = significant & (
        own_snr > contrast * (_surroundings(ratio, place, cube.scan.neighbours[beam], obs))
    )
    # Dividing by Σ|x̂|² rather than Σv undoes the shrinkage that soft symbols put on the correlation.
    gain = amplitude / (known[:, None] * energy)
    nats = q.noise_precision[:, None] * own_snr * floor / (known[:, None] * energy)
    pick = torch.arange(len(obs), device=order.device)[:, None], order
    frequency, snr = frequency + cube.centre[:, None], size.square() / floor
    coloured = (white > LITTLE_NOISE) & (obs.whitening is None)
    return Findings(
        gain[pick],
        frequency[pick],
        signature[pick],
        snr[pick],
        nats[pick],
        significant[pick],
        distinct[pick],
        diffuse,
        white,
        coloured & is_coloured(cube, obs) if coloured.any() else coloured,
    )


def _nominate(
    ratio: Tensor, floor: Tensor, cube: Cube, theta: Tensor, cell: Tensor, peaks: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The highest cells that have no higher neighbour: phase steps, Doppler–delay index and beam."""
    per_cell, delays = ratio.amax(2).flatten(1), ratio.shape[3]
    height, place = per_cell.topk(min(NOMINEES, per_cell.shape[1]), dim=1)
    frame = torch.arange(len(ratio), device=ratio.device)[:, None]
    # A strong path raises the floor of its own beam, where it then stands out no more than in its sidelobes.
    # So of the beams in which a cell is clear of the floor, the one with the most power is taken.
    in_beams = ratio[frame, place // delays, :, place % delays]
    beam = (in_beams * floor[:, None] * (in_beams >= height.clamp_max(CONTRAST)[..., None])).argmax(2)
    on_grid = torch.stack([theta.gather(1, place % delays), cube.doppler[place // delays]], -1)
    frequency = torch.cat([on_grid, cube.scan.steps[beam]], -1)
    adjacent = (wrap(frequency[:, :, None] - frequency[:, None]).abs() <= 1.5 * cell).all(-1)
    shadowed = adjacent.tril(-1).any(2)
    best = torch.where(shadowed, -1.0, height).argsort(dim=1, descending=True, stable=True)[:, :peaks]
    return frequency[frame, best], place.gather(1, best), beam.gather(1, best)


def _distortion(q: Posterior, obs: Observation, theta: Tensor) -> Tensor | float:
    """[frame, peak]: what to allow over the floor where the radio distorts the signal.

    Distortion is made of the signal, so nulling it wins no sensitivity. It comes with the signal's peaks,
    and so correlates with the strongest path several times as much as independent noise would.
    """
    if (noise := q.factors.get(SpatialNoise)) is None:
        return 1.0
    beside = wrap(theta - q.paths.strongest[:, DELAY, None]).abs() < obs.cell[:, DELAY, None]
    return torch.where(beside & (noise.distortion[:, None] > 1), MAX_DISTORTION, noise.distortion[:, None])


def _surroundings(ratio: Tensor, place: Tensor, beams: Tensor, obs: Observation) -> Tensor:
    """[frame, peak]: by how many noise floors the cells around each peak, in delay and `beams`, exceed it.

    One standard error is taken off, or chance would hide a weak path in white noise.
    """
    frames, _, _, delays = ratio.shape
    width = min(2 * SURROUNDING_DELAYS + 1, delays)
    cells = (place[..., None] + torch.arange(-(width // 2), width - width // 2, device=place.device)) % delays
    frame = torch.arange(frames, device=place.device).view(-1, 1, 1, 1)
    nearby = ratio[frame, (place // delays)[..., None, None], beams[:, :, None], cells[..., None]]
    error = (obs.num_groups.polygamma(1) / nearby[0, 0].numel()).sqrt()
    return (nearby.clamp_min(1e-6).log().mean((2, 3)) + log_bias(obs) - error).exp() - 1


def _in_window(frequency: Tensor, power: Tensor, cube: Cube, q: Posterior, obs: Observation) -> Tensor:
    """Choose among delay aliases. The cube is turned back by the strongest path, if there is one yet."""
    theta, centre = frequency[..., DELAY], cube.centre[:, DELAY, None]
    anchor = theta.gather(1, power.argmax(1, keepdim=True)) * ~q.paths.active.any(1, keepdim=True)
    period = 2 * math.pi / obs.allocation.lattice.subcarrier_stride
    start = delay_window(centre + wrap(anchor, period), obs) - centre
    return frequency.select_scatter(start + (theta - start) % period, -1, DELAY)
