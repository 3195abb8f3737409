"""Dense multipath: a Gaussian term that takes what the paths leave over, with a prior learnt from the frame.

    h_dense[n, k, :] = Σ_a exp(j n θ_a) · P_a(t_k) · c_a,      c_a ~ CN(0, p_a · C)

Each atom a pairs a delay on a twice oversampled grid with a polynomial in time, and has a free vector over
the antennas. Only the atoms at which the residual stands above the noise are kept, so the term is empty when
paths explain the frame. The variances p and the spatial covariance C maximise the evidence; given them, the
update of the c_a is exact coordinate ascent.
"""

import math
from dataclasses import dataclass, replace
from itertools import product

import torch
from torch import Tensor

from unfolded_vb.inference.model import expectations
from unfolded_vb.inference.model.factor import Addend
from unfolded_vb.inference.model.observation import EARLY_SHARE, Observation
from unfolded_vb.inference.model.posterior import Posterior
from unfolded_vb.inference.model.significance import exceeds_noise, surprise
from unfolded_vb.inference.model.sweep import Sweep
from unfolded_vb.ofdm.geometry import DELAY, DOPPLER
from unfolded_vb.ofdm.tensors import abs2, phasor, wrap

MAX_ATOMS = 768
# Polynomials of this many orders follow Doppler shifts within about a resolution cell of the paths' mean.
MAX_ORDERS = 6
OVERSAMPLING = 2
# Cells of the oversampled grid for each independent one, given the Hann taper's bandwidth of 1.5.
CELL_WIDTH = 1.5 * OVERSAMPLING
# The chance that noise alone makes a given cell an atom. A wrong atom is cheap: the evidence shrinks it.
ATOM_FALSE_ALARM = 1e-4
# Each round costs an eigendecomposition, so a term of many atoms makes do with one.
EVIDENCE_ROUNDS, MANY_ATOMS = 3, 320
# The covariance of so few antennas is worth learning from any number of atoms.
FEW_ANTENNAS = 8


@dataclass(frozen=True)
class Dense(Addend):
    """The Gaussian factor of the dense multipath that the paths leave over."""


def with_dense_enabled(q: Posterior, obs: Observation, frames: Tensor) -> Posterior:
    """Let the next update try a dense term in the `frames` [frame]."""
    if not frames.any():
        return q
    dense = q.factors.get(Dense) or Dense.absent(obs)
    return q.including(replace(dense, enabled=dense.enabled | frames))


def update_dense(q: Posterior, obs: Observation, sweep: Sweep | None = None) -> Posterior:
    """Refit the dense term of the frames that have one, each with its own atoms."""
    if (old := q.factors.get(Dense)) is None:
        return q
    q, absent = replace(q, factors=q.factors.excluding(Dense)), Dense.absent(obs[:1])
    rows = [slice(frame, frame + 1) for frame in range(len(obs))]
    parts = [
        (_fit(q[row].in_use(), obs[row], old[row]) if old.enabled[row] else None) or absent for row in rows
    ]
    dense = absent.map(lambda _, *values: torch.cat(values), *parts)
    return q.including(dense) if dense.enabled.any() else q


@dataclass(frozen=True)
class _Atoms:
    cell: Tensor  # [atom], on the oversampled delay grid
    order: Tensor  # [atom]
    variance: Tensor  # [atom], p
    modes: Tensor  # [antenna, mode], the eigenvectors of C
    mode_variance: Tensor  # [mode], its eigenvalues


def _fit(q: Posterior, obs: Observation, old: Dense) -> Dense | None:
    """The dense term that follows the `old` one, or None, for a single frame `q` that lacks it."""
    size, gamma = OVERSAMPLING * obs.pilots.shape[1], q.noise_precision[0]
    with torch.no_grad():
        basis = _time_basis(q, obs)
    residual = expectations.residual_modes(q, obs, basis[None])[0]
    with torch.no_grad():
        # Holes in the grid and uneven symbol energies smear a strong residual over all delays. The dense term
        # so far is known everywhere, so it is looked at under even weights, and only the rest under the real.
        weight = q.weight[0]
        in_use = obs.allocation.used.any(1)
        uneven = weight.sum(0) / in_use.sum() * _comb(obs)[:, None] - weight
        smooth = (
            residual + (basis.conj().to(obs.dtype) * uneven[:, None]) @ q.factors.aperture.load(old.mean)[0]
        )
        atoms = _select(smooth, q, obs, size)
        if atoms is None:
            return None
        atoms = _under_aperture(atoms, q, obs)
        products = (basis.conj()[:, None] * basis).flatten(0, 1) @ weight.T.to(basis.dtype)
        table = torch.fft.fft(products, size).view(len(basis), len(basis), size)
        gram = gamma * table[atoms.order[:, None], atoms.order, (atoms.cell[:, None] - atoms.cell) % size]

    spectrum = torch.fft.fft(residual[:, : int(atoms.order.max()) + 1], size, dim=0)
    drive = gamma * spectrum[atoms.cell, atoms.order].to(gram.dtype) @ atoms.modes.conj()
    with torch.no_grad():
        vectors, snr, mode_variance = _maximise_evidence(gram, drive, atoms)
    whitened = vectors.mH @ drive
    coefficients = vectors @ (whitened * (mode_variance / (1 + snr))) @ atoms.modes.T
    cells = torch.zeros_like(spectrum).index_put((atoms.cell, atoms.order), coefficients.to(obs.dtype))
    per_order = torch.fft.ifft(cells, dim=0, norm="forward")[: obs.pilots.shape[1]]
    mean = basis[: cells.shape[1]].T.to(obs.dtype) @ per_order * obs.antennas.to(obs.dtype)

    freedom = (snr / (1 + snr)).sum()
    divergence = (snr.log1p() + abs2(whitened) * mode_variance / (1 + snr).square()).sum() - freedom
    variance = freedom / (gamma * weight.sum())
    return Dense(old.enabled, freedom[None], divergence[None], mean[None], variance[None])


def _comb(obs: Observation) -> Tensor:
    """[subcarrier]: 1 wherever a regular allocation would have an element, its holes included."""
    in_use = obs.allocation.used.any(1)
    return in_use if obs.allocation.lattice.subcarrier_stride > 1 else torch.ones_like(in_use)


def _time_basis(q: Posterior, obs: Observation) -> Tensor:
    """Polynomials [order, symbol] about the paths' mean Doppler, orthonormal under the symbol energies."""
    time, carrier = obs.axes.time, q.paths.mean_doppler[0]
    weight = q.weight[0].sum(0).double()
    orders = min(MAX_ORDERS, int((weight > 0).sum()))
    monomials = (time / time.abs().max().clamp_min(1))[:, None] ** torch.arange(orders, device=time.device)
    triangle = torch.linalg.qr(monomials * (weight / weight.sum()).sqrt()[:, None]).R
    return torch.linalg.solve_triangular(triangle, monomials, upper=True, left=False).T * phasor(
        carrier * time
    )


def _select(residual: Tensor, q: Posterior, obs: Observation, size: int) -> _Atoms | None:
    """The atoms at which `residual` [subcarrier, order, antenna] exceeds the noise, and a first prior."""
    rows = obs.allocation.used.any(1).nonzero()[:, 0]
    first, last = int(rows[0]), int(rows[-1])
    # A Hann taper: without one, a strong cluster's sidelobes would reach every delay.
    place = (torch.arange(len(residual), device=rows.device) - first + 1) / (last - first + 2)
    taper = torch.sin(math.pi * place.clamp(0, 1)).square().to(obs.power.dtype)
    spectrum = torch.fft.fft(residual * taper[:, None, None], size, dim=0)
    theta = 2 * math.pi * torch.arange(size, device=rows.device) / size
    period = 2 * math.pi / obs.allocation.lattice.subcarrier_stride
    middle = q.paths.strongest[0, DELAY] - (0.5 - EARLY_SHARE) * period
    visible = (wrap(theta - middle).abs() <= period / 2)[:, None]

    antennas = float(obs.num_antennas[0])
    profile = abs2(spectrum).sum(2).double() / antennas
    noise = taper.square() @ abs2(q.symbols.mean[0]).sum(1) / q.noise_precision[0]
    noise = noise * q.factors.aperture.diagonal(obs).sum() / antennas
    # Wrong symbols and leakage raise the floor at all delays alike; the highest order shows little else.
    floor = torch.maximum(noise, profile[visible[:, 0]].median(0).values.min())
    excess = (profile / floor).clamp_min(1)
    strength = surprise(excess, antennas) * visible
    level = -math.log(ATOM_FALSE_ALARM)
    # Too weak to show in any one cell, it may still show over all the cells around the paths.
    distance = wrap(theta[:, None] - q.paths.frequency[0, q.paths.active[0], DELAY]).abs()
    around = (distance <= obs.cell[0, DELAY]).any(1)
    per_cell = antennas / CELL_WIDTH
    if exceeds_noise(
        profile[around, 0].sum()[None] / floor * per_cell, around.sum()[None] * per_cell, q, obs
    ):
        strength[around, 0] = strength[around, 0].clamp_min(1.01 * level)
    near = torch.stack([strength.roll(shift, 0) for shift in (-1, 0, 1)]).amax(0) * visible
    if not (count := min(int((near > level).sum()), MAX_ATOMS)):
        return None
    index = near.flatten().topk(count).indices
    cell, order = index // profile.shape[1], index % profile.shape[1]

    samples = spectrum[cell, order].to(torch.complex128)
    # No single cluster should decide the spatial modes, so strong atoms are scaled down.
    modes = _spatial_modes(samples * (excess[cell, order, None].sqrt() * floor).rsqrt(), obs)
    mode_power = (abs2(samples @ modes.conj()).mean(0) - floor).clamp_min(0.02 * floor)
    gain = (taper @ q.weight[0].sum(1)).square() * CELL_WIDTH
    variance = (excess[cell, order] - 1).clamp_min(0.05) * floor / gain
    return _Atoms(cell, order, variance, modes, mode_power / mode_power.mean())


def _under_aperture(atoms: _Atoms, q: Posterior, obs: Observation) -> _Atoms:
    """The same prior in modes that the antennas' gains and noise leave independent, with equal noise."""
    aperture = q.factors.aperture
    if aperture.gram is None:
        return atoms
    root = atoms.modes * atoms.mode_variance.sqrt()
    variance, directions = torch.linalg.eigh(root.mH @ aperture.load(root.T[None])[0].T)
    variance = variance.clamp_min(1e-12 * variance[-1])
    return replace(atoms, modes=root @ directions * variance.rsqrt(), mode_variance=variance)


def _spatial_modes(samples: Tensor, obs: Observation) -> Tensor:
    """Products [antenna, mode] of the eigenvectors along the array's rows and along its columns.

    Two small covariances can be learnt from one frame, where the whole one could not. Any other array is one
    row if there are samples enough for that, and otherwise independent antennas.
    """
    antennas = samples.shape[1]
    if obs.axes.array.shape is None and antennas > max(len(samples) / 2, FEW_ANTENNAS):
        return torch.eye(antennas, dtype=samples.dtype, device=samples.device)
    panel = samples.unflatten(1, (-1, (obs.axes.array.shape or (antennas,))[0]))
    up, across = (torch.linalg.eigh((x @ x.mH).sum(0)).eigenvectors for x in (panel, panel.mT))
    return torch.kron(up.contiguous(), across.contiguous())


def _maximise_evidence(gram: Tensor, drive: Tensor, atoms: _Atoms) -> tuple[Tensor, Tensor, Tensor]:
    """MacKay's fixed-point updates of both sets of variances.

    Returns:
        Vectors [atom, direction] that make the prior white and `gram` diagonal; the prior SNR
        [direction, mode] of each; and the variances of the spatial modes.
    """
    variance, mode_variance = atoms.variance, atoms.mode_variance
    for remaining in reversed(range(EVIDENCE_ROUNDS if len(variance) < MANY_ATOMS else 1)):
        root = variance.sqrt()[:, None]
        strength, directions = torch.linalg.eigh(root * gram * root.T)
        strength = strength.clamp_min(0)[:, None]
        vectors = root * directions
        whitened = vectors.mH @ drive
        for _ in range(2):
            snr = strength * mode_variance
            fitted = (abs2(whitened) * mode_variance / (1 + snr).square()).sum(0)
            mode_variance = mode_variance * fitted / (snr / (1 + snr)).sum(0).clamp_min(1e-30)
        snr = strength * mode_variance
        if remaining:
            fitted = abs2(directions @ (whitened * mode_variance.sqrt() / (1 + snr))).sum(1)
            variance = variance * fitted / (abs2(directions) @ (snr / (1 + snr)).sum(1)).clamp_min(1e-30)
    return vectors, snr, mode_variance


@torch.no_grad()
def clutter(q: Posterior, obs: Observation) -> Tensor:
    """[frame, path]: the dense term's power in the cells around each path, over the noise there."""
    if (dense := q.factors.get(Dense)) is None:
        return torch.zeros_like(q.paths.gain_variance)
    paths, total = q.paths, torch.zeros_like(q.paths.gain_variance)

    def steering(axis: int, cells: int) -> tuple[Tensor, ...]:
        shift = cells * obs.cell * (torch.arange(4, device=total.device) == axis)
        return tuple(
            x.to(obs.dtype) for x in obs.axes.steering(paths.frequency + shift[:, None], paths.signature)
        )

    def on_array(cells: int) -> Tensor:
        g, u, _ = steering(DELAY, cells)
        return (g[..., None] * u[:, :, None] * q.weight[:, None]).flatten(
            2
        ).conj_physical() @ dense.mean.flatten(1, 2)

    level = on_array(0)
    for axis, cells in product(set(obs.shown) - {DOPPLER}, (-1, 1)):
        beams = q.factors.aperture.load(steering(axis, cells)[2])
        heard = torch.linalg.vecdot(beams, on_array(cells) if axis == DELAY else level)
        total = total + abs2(heard) * obs.spanned[:, axis, None]
    neighbours = 2 * obs.spanned[:, [0, 2, 3]].sum(1).clamp_min(1)
    return (
        total * (q.noise_precision / expectations.known_energy(q, obs).clamp_min(1e-30) / neighbours)[:, None]
    )
