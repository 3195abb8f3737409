"""Von Mises factors of phase steps, and Heuristic 2, which fits one to exp f(θ), f = Re Σ η_m e^(−jmθ).

A factor is carried as its mean μ and the variance σ² for which A(κ) = I1(κ)/I0(κ) = exp(−σ²/2), because κ
passes 1e12. Heuristic 2's κ = A⁻¹(exp(1/(2f″))) is then just σ² = −1/f″.

Heuristic 2 is from Badiu, Hansen and Fleury, "Variational Bayesian Inference of Line Spectra".
"""

import math
from typing import Literal

import torch
from torch import Tensor

from unfolded_vb.errors import InputError
from unfolded_vb.ofdm.tensors import abs2, phasor, wrap

ModeSearch = Literal["local", "fft", "mixture"]

# As good as uniform: κ = 1e-6.
MAX_VARIANCE = -2 * math.log(5e-7)
# Below this variance the Gaussian limit is exact to 1e-7, while Bessel ratios lose digits.
GAUSSIAN_VARIANCE = 1e-3
# Grid points a resolution cell. From a sixteenth of a cell, three Newton steps reach full precision.
OVERSAMPLING, NEWTON_STEPS = 8, 3


def moments(mean: Tensor, variance: Tensor, index: Tensor) -> Tensor:
    """⟨e^(jmθ)⟩ = exp(jmμ − m²σ²/2) for each m of `index`, on a new last axis.

    This is the wrapped normal's law, which Heuristic 2 also assumes. It is exact for m = 1, within 1/κ² of
    I_m(κ)/I0(κ) for other small m, and defined for the fractional m of centred indices.
    """
    return mean_phasor(mean[..., None] * index, variance[..., None] * (index * index))


def mean_phasor(angle: Tensor, variance: Tensor, dtype: torch.dtype = torch.complex128) -> Tensor:
    """⟨e^(jx)⟩ of a normal x about `angle`. Whole turns come off first, so that any `dtype` is precise."""
    real = dtype.to_real()
    angle = angle if angle.dtype == real else wrap(angle).to(real)
    # The floor keeps products of these out of the denormal range, where arithmetic is slow.
    size = (variance.to(real) * -0.5).clamp_min(-12).exp()
    return torch.complex(size * angle.cos(), size * angle.sin())


def concentration(variance: Tensor) -> Tensor:
    """κ, the solution of A(κ) = exp(−σ²/2)."""
    length = (-variance.clamp(GAUSSIAN_VARIANCE, MAX_VARIANCE) / 2).exp()
    kappa = length * (2 - length.square()) / (1 - length.square())
    for _ in range(4):
        ratio = _bessel_ratio(kappa)
        kappa = kappa - (ratio - length) / (1 - ratio.square() - ratio / kappa)
    return torch.where(variance < GAUSSIAN_VARIANCE, 1 / variance.clamp_min(1e-100) + 0.5, kappa)


def divergence(variance: Tensor) -> Tensor:
    """KL divergence from the uniform prior, κ A(κ) − ln I0(κ)."""
    gaussian = 0.5 * (math.log(2 * math.pi) - 1 - variance.clamp_min(1e-100).log())
    if (variance < GAUSSIAN_VARIANCE).all():
        return gaussian
    kappa = concentration(variance.clamp_min(GAUSSIAN_VARIANCE))
    exact = kappa * (_bessel_ratio(kappa) - 1) - torch.special.i0e(kappa).log()
    return torch.where(variance < GAUSSIAN_VARIANCE, gaussian, exact)


def derivatives(eta: Tensor, index: Tensor, at: Tensor) -> tuple[Tensor, Tensor]:
    """The slope f′ and the curvature −f″ at the point `at`."""
    terms = eta * phasor(-at[..., None] * index)
    return terms.imag @ index, terms.real @ (index * index)


def variance_from(curvature: Tensor) -> Tensor:
    """σ² = −1/f″, or that of a uniform factor where f is flat or convex."""
    return 1 / curvature.clamp_min(1 / MAX_VARIANCE)


def fit(
    eta: Tensor, index: Tensor, current: Tensor, search: ModeSearch = "fft", stride: int = 1
) -> tuple[Tensor, Tensor]:
    """Mean and variance of the von Mises fit to exp f, for `eta` [..., m].

    Args:
        current: the mean so far. The result is the mode nearest to it, not reduced modulo 2π.
        search: find the highest mode on a zero-padded FFT or by Heuristic 2's mixture, or take the local one.
        stride: f repeats every 2π/stride, so that only one such period is searched.
    """
    with torch.no_grad():
        mode = current
        if search == "fft":
            mode = current + grid_peak(eta * phasor(-current[..., None] * index), index, stride)
        elif search == "mixture":
            mode = current + wrap(_mixture_mode(eta, index) - current, 2 * math.pi / stride)
        for _ in range(NEWTON_STEPS - 1):
            mode = _newton_step(eta, index, mode)
    # At the mode, one more step carries the exact gradient of the mode with respect to η.
    mode = _newton_step(eta, index, mode)
    return mode, variance_from(derivatives(eta, index, mode)[1])


def grid_peak(eta: Tensor, index: Tensor, stride: int = 1, *, any_phase: bool = False) -> Tensor:
    """The θ within ±π/stride, on a fine grid, that maximises f, or |Σ η_m e^(−jmθ)| with `any_phase`."""
    grid, values = spectrum(eta, index, stride)
    height = abs2(values) if any_phase else values.real
    return torch.where(height.amax(-1) > 0, grid[height.argmax(-1)], 0.0)


def spectrum(eta: Tensor, index: Tensor, stride: int) -> tuple[Tensor, Tensor]:
    """A fine grid of θ within ±π/stride, and Σ η_m e^(−jmθ) on it."""
    size = OVERSAMPLING * 2 ** math.ceil(math.log2(float(index.max() - index.min().clamp_max(0)) + 1))
    bins = torch.arange(-(size // (2 * stride)), size // (2 * stride) + 1, device=eta.device)
    grid, offsets = bins.double() * (2 * math.pi / size), index - index[0]
    if torch.allclose(offsets, offsets.round(), rtol=0, atol=1e-9):
        padded = eta.new_zeros(*eta.shape[:-1], size).index_copy(-1, offsets.round().long(), eta)
        return grid, torch.fft.fft(padded)[..., bins] * phasor(-grid * index[0]).to(eta.dtype)
    return grid, eta @ phasor(-index[:, None] * grid).to(eta.dtype)  # unevenly spaced symbols


def _newton_step(eta: Tensor, index: Tensor, at: Tensor) -> Tensor:
    slope, curvature = derivatives(eta, index, at)
    # Within one radian of turn at the farthest index, the quadratic model still holds.
    reach = 1 / max(float(index.abs().max()), 1.0)
    concave = curvature > 1 / MAX_VARIANCE
    return at + (concave * slope * variance_from(curvature)).clamp(-reach, reach)


def _bessel_ratio(kappa: Tensor) -> Tensor:
    return torch.special.i1e(kappa) / torch.special.i0e(kappa)


def _mixture_mode(eta: Tensor, index: Tensor) -> Tensor:
    """Each term of f is an m-modal density; every mode of the finest absorbs the nearest of each other."""
    if index[0] < 0 or not torch.allclose(index, index.round()):
        raise InputError("mode_search: 'mixture' needs indices from 0 and evenly spaced symbols; use 'fft'")
    size = eta.abs().clamp_min(1e-6)
    variance = torch.where(size > 1 / GAUSSIAN_VARIANCE, 1 / (size - 0.5), -2 * _bessel_ratio(size).log())
    kappa, angle = concentration(variance / index.square().clamp_min(1)), eta.angle()
    top = max(round(float(index[-1])), 1)
    turns = 2 * math.pi * torch.arange(top, dtype=index.dtype, device=index.device)
    components = kappa[..., -1:] * phasor((angle[..., -1:] + turns) / top)
    for term, m in reversed(list(enumerate(index[:-1].tolist()))):
        if m > 0:
            at = components.angle()
            nearest = at + wrap(angle[..., term, None] - m * at) / m
            components = components + kappa[..., term, None] * phasor(nearest)
    return components.gather(-1, components.abs().argmax(-1, keepdim=True)).angle()[..., 0]


def total_divergence(variance: Tensor) -> Tensor:
    """KL divergence summed over the last axis; a variance of 0 marks a factor that is not in the model."""
    return (divergence(variance) * (variance > 0)).sum(-1)
