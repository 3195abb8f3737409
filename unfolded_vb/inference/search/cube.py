"""The residual as a cube over subcarriers, blocks of symbols and antennas, and its spectrum."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded_vb.inference.model import expectations
from unfolded_vb.inference.model.factor import Aperture, Whitening
from unfolded_vb.inference.model.observation import EARLY_SHARE, Observation
from unfolded_vb.inference.model.posterior import Paths, Posterior
from unfolded_vb.inference.search.fourier import over_time
from unfolded_vb.inference.search.scan import Scan, scan_of
from unfolded_vb.ofdm.geometry import DELAY, DOPPLER, HORIZONTAL, VERTICAL, fine_beams
from unfolded_vb.ofdm.steering import Axes
from unfolded_vb.ofdm.tensors import abs2, blank, diagonalised, phasor, squared_norm, wrap

# Data are searched up to this Doppler shift, in subcarrier spacings, from the known paths. Past it a path
# leaks between subcarriers and leaves the model; the pilots are searched over their whole range all the same.
DOPPLER_REACH = 0.125
# The local grid of the refinement, in cells of the coarse one.
ZOOM = torch.linspace(-0.75, 0.75, 13, dtype=torch.float64)
# Frames are transformed in groups of about this many values, which stay in the cache.
CACHED_VALUES = 2**18
# A long frame is summed so many blocks at a time, or the work would grow with the square of its length.
BLOCKS_AT_ONCE = 32
# A known path, or the clutter, leaves a peak at least this share of its energy.
LEAST_LEFT = 0.1
# With more antennas than this, few paths lie beside an interferer's null.
FEW_ANTENNAS = 16


@dataclass(frozen=True)
class Cube:
    """The residual, turned back by `centre` and summed over blocks of symbols."""

    values: Tensor  # [frame, subcarrier, block, antenna]
    weight: Tensor  # [frame, subcarrier, block]: Σ|x̂|²
    axes: Axes  # with one time a block
    doppler: Tensor  # [cell]: the coarse grid
    centre: Tensor  # [frame, 4]
    aperture: Aperture
    scan: Scan
    nulled: Tensor  # [frame]: the noise has directions, which split the lobes beside them
    clutter: Tensor | None = None  # [frame, block]: a course over time that has been taken out everywhere

    def without_clutter(self) -> "Cube":
        """Without the course that most of the residual shares, which for static clutter is the mean."""
        weight = self.weight.to(self.values.dtype)[..., None]
        rows = (self.values / (weight + 1e-6)).mT.flatten(1, 2)
        course = diagonalised((rows.mT @ rows.conj()).to(torch.complex128), rows.dtype)[1][..., -1]
        along = course.to(weight.dtype)[:, None, :, None]
        level = (along.conj() * self.values).sum(2, True) / ((abs2(along) * weight).sum(2, True) + 1e-20)
        return replace(self, values=self.values - level * (along * weight), clutter=course)

    def cell_volume(self, cell: Tensor, obs: Observation) -> Tensor:
        """[frame]: that of a `cell` [4] of the spectrum, see `threshold`. About 1 unless cells overlap."""
        variances = []
        for axis in (DELAY, DOPPLER):
            share = self.weight.detach().sum(2 - axis)
            share = share / share.sum(1, keepdim=True).clamp_min(1e-30)
            variances.append(share @ self.axes[axis].square() - (share @ self.axes[axis]).square())
        variance = torch.cat([torch.stack(variances, 1), obs.spread.detach()[:, HORIZONTAL:]], 1)
        volume = cell * (variance.clamp_min(0) / math.pi).sqrt()
        return volume.where(obs.spanned & (volume > 1e-6), 1.0).prod(1)

    def left(self, doppler: Tensor) -> Tensor:
        """The share of its energy that the `clutter` leaves to a path at each `doppler` [frame, ...]."""
        if self.clutter is None:
            return torch.ones_like(doppler)
        weight, waves = self.weight.sum(1), phasor(doppler.flatten(1)[..., None] * self.axes.time)
        shared = abs2(waves @ (weight * self.clutter.conj())[..., None])[..., 0]
        whole = weight.sum(1, keepdim=True) * (weight * abs2(self.clutter)).sum(1, keepdim=True)
        return (1 - shared / whole.clamp_min(1e-30)).clamp_min(LEAST_LEFT).view_as(doppler)


def residual_cube(q: Posterior, obs: Observation) -> Cube:
    allocation = obs.allocation
    centre = q.paths.strongest * obs.unit.new_tensor([1, 1, 0, 0])

    symbols = allocation.used.any(0).nonzero()[:, 0]
    spacing = allocation.geometry.subcarrier_spacing * allocation.geometry.symbol_duration
    block = 1 if allocation.constellation is None else max(int(0.5 / (DOPPLER_REACH * spacing) + 1e-6), 1)
    count = math.ceil(len(symbols) / block)
    owner = torch.arange(len(symbols), device=symbols.device) * count // len(symbols)

    def summed(x: Tensor) -> Tensor:
        return x.new_zeros(*x.shape[:-1], count).index_add(-1, owner, x[..., symbols])

    sizes, turn = owner.bincount(), phasor(centre[:, DOPPLER, None, None] * obs.axes.time)
    time, parts = summed(obs.axes.time) / sizes, []
    lengths = [sum(x.tolist()) for x in sizes.split(BLOCKS_AT_ONCE)]
    for columns, blocks in zip(symbols.split(lengths), owner.split(lengths), strict=True):
        run = slice(int(columns[0]), int(columns[-1]) + 1)
        member = centre.new_zeros(int(blocks[-1] - blocks[0]) + 1, run.stop - run.start)
        member[blocks - blocks[0], columns - run.start] = 1
        parts.append(expectations.residual_modes(q, obs, member * turn[..., run], run))
    values = parts[0] if len(parts) == 1 else torch.cat(parts, 2)
    values = values.mul_(
        phasor(-centre[:, DELAY, None] * obs.axes.subcarrier).to(obs.dtype)[:, :, None, None]
    )
    weight = summed(q.known_weight.double())

    # Evenly spaced blocks need one cell each; sparse ones need enough to tell their grating lobes apart.
    gap = max(float(time.diff().min()), 1.0) if len(time) > 1 else 1.0
    count = min(round(float(time[-1] - time[0]) / gap) + 1, 8 * len(time))
    count *= 2 if count > len(time) else 1
    doppler = 2 * math.pi * torch.fft.fftfreq(count, gap, dtype=torch.float64, device=time.device)
    scan = scan_of(allocation.geometry, time.device)
    return Cube(
        values,
        weight,
        replace(obs.axes, time=time),
        doppler,
        centre,
        q.factors.aperture,
        scan,
        q.factors.enabled(Whitening, obs) & (obs.antennas.shape[1] <= FEW_ANTENNAS),
    )


def delay_window(strongest: Tensor, obs: Observation) -> Tensor:
    """[frame, 1]: the least θ of the range that the lattice tells apart.

    It holds what follows a known timing offset, or else mostly what follows the `strongest` [frame, 1].
    """
    period = strongest.new_full((2,), 2 * math.pi / obs.allocation.lattice.subcarrier_stride)
    return obs.window(strongest - (1 - EARLY_SHARE) * period, period)[:, :1]  # θ falls with delay


def spectrum(cube: Cube, obs: Observation) -> tuple[Tensor, Tensor, Tensor]:
    """Power [frame, Doppler, beam, delay], the θ [frame, delay] of its cells, and their size [4]."""
    allocation, values = obs.allocation, cube.values
    used = allocation.used.any(1)
    rows = allocation.subcarriers[used] - allocation.subcarriers[used][0]
    pitch = max(math.gcd(*rows.tolist()), 1)
    size = int(rows[-1]) // pitch + 1
    if not used.all() or size != len(rows):
        values = values.new_zeros(len(values), size, *values.shape[2:]).index_copy_(
            1, rows // pitch, values[:, used]
        )
    groups, beams = cube.axes.array.num_groups, len(cube.scan.steps)
    matrices = [x.to(obs.dtype) for x in cube.scan.matrices]
    doppler_cell = float(cube.doppler[1].abs()) if len(cube.doppler) > 1 else 0.0
    power = blank(obs.power, len(values), len(cube.doppler), groups * beams, size)
    batch = max(CACHED_VALUES // power[0].numel(), 1)
    for first in range(0, len(values), batch):
        part = values[first : first + batch]
        # Short axes go faster as products than as FFTs. Each moves to the front, which leaves delay last.
        for matrix in matrices:
            part = matrix.expand(len(part), -1, -1).bmm(part.reshape(len(part), -1, matrix.shape[1]).mT)
        part = part.reshape(len(part), -1, values.shape[2])
        part = over_time(part, cube.axes.time, cube.doppler, doppler_cell)
        squares = torch.view_as_real(torch.fft.fft(part.reshape(-1, *power.shape[1:]))).square_()
        power[first : first + batch].copy_(squares[..., 0]).add_(squares[..., 1])
    power = power if groups == 1 else power.unflatten(2, (groups, beams)).sum(2)

    delay = 2 * math.pi * torch.fft.fftfreq(size, pitch, dtype=torch.float64, device=values.device)
    period = 2 * math.pi / allocation.lattice.subcarrier_stride
    if allocation.lattice.subcarrier_stride > pitch:  # aliases lie within the FFT's range: keep one of each
        centre, margin = cube.centre[:, DELAY, None], math.pi / (size * pitch)
        # The first search looks on both sides of zero alike.
        anchor = centre + ~cube.centre.any(1, keepdim=True) * (0.5 - EARLY_SHARE) * period
        end = delay_window(anchor, obs) - centre + period + margin
        inside = (end - delay) % (2 * math.pi / pitch) < period + 2 * margin
        count = math.ceil(size * pitch / allocation.lattice.subcarrier_stride)
        keep = inside.int().argsort(dim=1, descending=True, stable=True)[:, :count].sort(1).values
        power, delay = power.take_along_dim(keep[:, None, None], 3), delay[keep]
    cell = torch.cat([delay.new_tensor([2 * math.pi / (size * pitch), doppler_cell]), cube.scan.cell])
    return power, delay.expand(len(power), -1), cell


def refine_peaks(
    cube: Cube, coarse: Tensor, cell: Tensor, paths: Paths, obs: Observation
) -> tuple[Tensor, Tensor]:
    """Move each peak off the grid, along one axis after another. Returns the phase steps, and the power."""
    axes, array, values, dtype = cube.axes, cube.axes.array, cube.values.flatten(1, 2), obs.dtype
    frequency, zoom = coarse * obs.spanned[:, None], ZOOM.to(coarse.device)
    members, free = array.members.to(dtype), obs.spanned.clone()
    free[:, HORIZONTAL:] &= ~cube.nulled[:, None]  # a null would push a peak aside

    def climb(axis: int, line: Tensor, index: Tensor) -> Tensor:
        """Move along `axis`, and return the turn that this gives a `line` [frame, peak, group, index]."""
        nonlocal frequency
        trials = phasor(index[..., None] * (zoom * -cell[axis])).to(dtype)
        height = abs2(line @ trials).sum(2, dtype=torch.float64)
        if axis == DOPPLER:
            height = height / cube.left(frequency[..., axis, None] + zoom * cell[axis])
        top = height.argmax(-1, keepdim=True).clamp(1, len(zoom) - 2)
        left, middle, right = height.gather(-1, top + torch.arange(-1, 2, device=top.device)).unbind(-1)
        vertex = (0.5 * (right - left) / (2 * middle - left - right).clamp_min(1e-300)).clamp(-1, 1)
        shift = (zoom[top[..., 0]] + vertex * (zoom[1] - zoom[0])) * cell[axis] * free[:, axis, None]
        frequency = frequency.select_scatter(frequency[..., axis] + shift, -1, axis)
        return phasor(-shift[..., None] * index).to(dtype)

    g, u, b = axes.split(phasor(-axes.phase(frequency)).to(dtype))
    on_array = (g[..., None] * u[:, :, None]).flatten(2) @ values
    lobed = cube.nulled | (array.shape is None)
    if lobed.any() and obs.spanned[:, HORIZONTAL:].any():
        steps = torch.where(
            lobed[:, None, None],
            _best_lobe(cube, frequency, on_array, paths, obs),
            frequency[..., HORIZONTAL:],
        )
        frequency, b = (
            torch.cat([frequency[..., :HORIZONTAL], steps], 2),
            phasor(-array.phase(steps)).to(dtype),
        )
    for axis in sorted({HORIZONTAL, VERTICAL} & set(obs.shown)):
        index = array.slopes(frequency[..., HORIZONTAL:])[..., axis - HORIZONTAL, :]
        b = b * climb(axis, (on_array * b)[:, :, None] * members, index)
    if len(members) > 1:
        b = b * ((on_array * b) @ members.T).conj().index_select(2, array.group)
        b = b * squared_norm(b).clamp_min(1e-30).rsqrt()[..., None]
    plane = (b @ values.mT).unflatten(2, cube.values.shape[1:3])
    g = g * climb(DELAY, (u[:, :, None] @ plane.mT) * g[:, :, None], axes.subcarrier)
    line = (g[:, :, None] @ plane) * u[:, :, None]
    if DOPPLER in obs.shown:
        line = line * climb(DOPPLER, line, axes.time)[:, :, None]
    return frequency, abs2(line.sum((2, 3)))


@torch.no_grad()
def _best_lobe(cube: Cube, frequency: Tensor, on_array: Tensor, paths: Paths, obs: Observation) -> Tensor:
    """The steps [frame, peak, 2] of the beam that hears the most for the energy that is left to it.

    A null takes some of that energy, and so does a known path at the same delay and Doppler shift.
    """
    fine, beams = fine_beams(obs.allocation.geometry, frequency.device)
    known = phasor(cube.axes.array.phase(paths.frequency[..., HORIZONTAL:])).to(torch.complex64)
    gap = ((frequency + cube.centre[:, None])[:, :, None] - paths.frequency[:, None])[..., :HORIZONTAL]
    together = (-(wrap(gap).square() * obs.spread[:, None, None, :HORIZONTAL]).sum(3)).exp() * paths.active[
        :, None
    ]
    loaded, whole, best = cube.aperture.load(known), beams.sum(1), []
    together = together.float() / torch.linalg.vecdot(known, loaded).real.clamp_min(1e-12)[:, None]
    for frame, weights in enumerate(cube.aperture.weights(obs)):  # one at a time, as the beams may be many
        energy = weights.sum().real.float()
        if cube.aperture.coupled:
            energy = (
                torch.linalg.vecdot(beams, beams @ weights.T.to(torch.complex64)).real.sum(1).clamp_min(1e-12)
            )
        left = (energy - together[frame] @ abs2(loaded[frame] @ whole.mH)).maximum(LEAST_LEFT * energy)
        power = squared_norm(
            (on_array[frame].to(torch.complex64) @ beams.flatten(0, 1).mH).unflatten(1, beams.shape[:2])
        )
        best.append((power / left).argmax(1))
    return fine[torch.stack(best)]


def measure(cube: Cube, frequency: Tensor, obs: Observation) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The residual's correlation with each peak, its signature, ‖b‖², and how alike [peak, peak] they are."""
    g, u, b = cube.axes.split(phasor(cube.axes.phase(frequency)).to(obs.dtype))
    waveform, b = (g[..., None] * u[:, :, None]).flatten(2), b * obs.antennas[:, None].to(obs.dtype)
    heard = (waveform.conj() @ cube.values.flatten(1, 2) * b.conj()).to(torch.complex128)
    heard = heard @ cube.axes.array.members.T.to(heard.dtype)
    signature = torch.ones_like(heard)
    if heard.shape[2] > 1:
        signature = heard / obs.groups[:, None].clamp_min(1)
        signature = signature * (obs.num_groups / squared_norm(signature).clamp_min(1e-200)).sqrt()[..., None]
        b = b * signature.to(obs.dtype).index_select(2, cube.axes.array.group)
    share = (cube.weight / cube.weight.sum((1, 2), keepdim=True).clamp_min(1e-30)).flatten(1).to(obs.dtype)
    gram = cube.aperture.load(b) @ b.mH
    energy = gram.diagonal(dim1=1, dim2=2).real.double().clamp_min(1e-12)
    likeness = ((waveform * share[:, None]) @ waveform.mH * gram).abs()
    return torch.linalg.vecdot(signature, heard), signature, energy, likeness / energy[:, None]
