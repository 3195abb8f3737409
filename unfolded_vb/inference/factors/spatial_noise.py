"""Noise that differs between the antennas or is correlated over them: uneven chains, and interferers.

    covariance = D^½ (I + U diag(λ − 1) Uᴴ) D^½ / γ

The residual's covariance gives the diagonal D and the few strong directions U. A path that is not yet found
would look the same there, so only what is white over delay and Doppler counts as noise.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from unfolded_vb.inference.factors.noise import with_noise
from unfolded_vb.inference.model import expectations
from unfolded_vb.inference.model.factor import Whitening, disabled
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Beams, Posterior, on_frames
from unfolded_vb.inference.model.significance import FALSE_ALARM_RATE, SIGNIFICANT_EVIDENCE
from unfolded_vb.ofdm.tensors import abs2, apply, diagonalised, root, some, squared_norm, times

MAX_RANK = 12
# The covariance is taken from about this many elements, and from no fewer than that.
SAMPLES, FEWEST_SAMPLES = 2048, 32
# Each power iteration shrinks the error of a direction by the ratio of the floor to its eigenvalue.
ITERATIONS = 3
# An excess over the floor is noise when this share of it is white.
WHITE_SHARE = 0.6
# Noise that is uneven by less than this, in nats a sample, costs under 0.05 dB and is left alone.
LEAST_SPREAD = 0.005
# Distortion that the transmitter adds lies along the channel. With more than this share elsewhere, it is not.
FOREIGN_SHARE = 0.2
# An interferer beside the strongest path looks like distortion, and must not blind the search.
MAX_DISTORTION = 4.0


@dataclass(frozen=True)
class SpatialNoise(Whitening):
    foreign: Tensor  # [frame]: a strong direction is not that of the frame's own signal
    distortion: Tensor  # [frame]: if much of it is, the mean noise power over that of the floor

    @classmethod
    def absent(cls, obs: Observation) -> Self:
        eye = torch.eye(obs.antennas.shape[1], dtype=torch.complex128, device=obs.unit.device)
        return cls(
            *disabled(obs),
            eye.expand(len(obs), -1, -1),
            obs.power,
            disabled(obs)[0],
            torch.ones_like(obs.unit),
        )

    def refreshed(self, q: Posterior, obs: Observation) -> Self:
        if self.received.shape == obs.power.shape:
            return self
        return replace(self, received=obs.power_through(self.matrix))


def update_spatial_noise(q: Posterior, obs: Observation) -> Posterior:
    """Refit the frames that have it. The response is left out of date."""
    given = obs.whitening is not None and (noise := _fit(q, obs)) is not None and noise.enabled
    return on_frames(q.factors.enabled(SpatialNoise, obs) | given, _refitted, q, obs)


def with_spatial_noise(q: Posterior, obs: Observation) -> Posterior:
    """Look for it, and bring the noise level up to date where it is or was."""
    noise = _fit(q, obs)
    changed = q.factors.enabled(SpatialNoise, obs) | (noise is not None and noise.enabled)

    def install(q: Posterior, obs: Observation) -> Posterior:
        return with_noise(expectations.with_response(_with(noise and noise[changed], q, obs), obs), obs)

    return on_frames(changed, install, q, obs)


def _refitted(q: Posterior, obs: Observation) -> Posterior:
    return _with(_fit(q, obs), q, obs)


def _with(noise: SpatialNoise | None, q: Posterior, obs: Observation) -> Posterior:
    factors = q.factors.excluding(SpatialNoise)
    if noise is not None:
        factors = factors.including(replace(noise, received=obs.power_through(noise.matrix)))
    return replace(q, factors=factors, beams=Beams.of(q.paths, obs, factors.aperture))


@dataclass(frozen=True)
class Sample:
    """The residual on evenly spaced subcarriers, in units of the noise so far."""

    residual: Tensor  # [frame, subcarrier, symbol, antenna], turned back by the symbols' phases
    channel: Tensor
    rows: Tensor  # [frame, any, antenna], whose Gram matrix is the covariance
    count: Tensor  # [frame, 1]

    @classmethod
    def of(
        cls, residual: Tensor, channel: Tensor, x: Tensor, doubts: Tensor, weight: Tensor, used: Tensor
    ) -> "Sample":
        """On the `sampled_lines`. The uncertain symbols add `doubts` [..., any, antenna] to the residual."""
        columns, count = used.flatten(0, 1).any(0), used.sum((1, 2))[:, None].clamp_min(1)
        scale = root(weight / count[..., None])
        back = torch.where(x == 0, 1.0, x.sgn().conj()) * scale
        residual, doubts = (
            (residual * back[..., None])[:, :, columns],
            (doubts * scale[..., None, None]).flatten(1, 3),
        )
        rows = residual.flatten(1, 2)
        if some(squared_norm(doubts.flatten(1)) > 1e-3):
            rows = torch.cat([rows, doubts], 1)
        return cls(residual, channel[:, :, columns], rows, count)


def sampled_lines(used: Tensor) -> Tensor:
    """Of a mask [subcarrier, symbol]. An odd step does not fall in with a comb of pilots."""
    return used.any(1).nonzero()[:, 0][:: max(int(used.sum()) // SAMPLES, 1) | 1]


def is_coloured(covariance: Tensor, samples: Tensor, obs: Observation) -> Tensor:
    """[frame]: a quick test of sphericity, whose statistic has a deviation of √2 for white noise."""
    antennas, trace = obs.num_antennas, covariance.diagonal(dim1=1, dim2=2).real.sum(1)
    spread = antennas * squared_norm(covariance.flatten(1)) / trace.square().clamp_min(1e-30) - 1
    return (
        (samples * spread > antennas + SIGNIFICANT_EVIDENCE)
        & (spread > 2 * LEAST_SPREAD)
        & (samples >= FEWEST_SAMPLES)
    )


def _fit(q: Posterior, obs: Observation) -> SpatialNoise | None:
    if obs.whitening is not None:
        absent = SpatialNoise.absent(obs)
        given = (obs.whitening != absent.matrix).flatten(1).any(1)
        return replace(absent, enabled=given, matrix=obs.whitening) if given.any() else None
    if obs.antennas.shape[1] < 2 or obs.allocation.used.sum() < FEWEST_SAMPLES:
        return None
    lines = sampled_lines(obs.allocation.used)
    x, power, channel = (
        q.symbols.mean[:, lines],
        q.symbols.power[:, lines],
        expectations.channel(q, obs, lines),
    )
    weight = times(q.noise_precision.to(power.dtype)[:, None, None] * obs.used, q.factors.weight)
    doubts = (channel * root(power - abs2(x))[..., None])[:, :, :, None]
    sample = Sample.of(
        obs.rows(lines) - x[..., None] * channel, channel, x, doubts, weight[:, lines], obs.used[:, lines]
    )
    return fitted(sample, 8 * q.noise_precision * expectations.rounding_error(q, obs) / obs.num_samples, obs)


def fitted(sample: Sample, least: Tensor, obs: Observation) -> SpatialNoise | None:
    """The factor without its `received`, or None if no frame has it. Power under `least` is rounding."""
    live, least = obs.antennas.to(obs.power.dtype), least.to(obs.power.dtype)[:, None]
    # Strong directions are sought at equal power on all antennas first, so that a noisy one is not one.
    power = squared_norm(sample.rows.mT) + least
    directions, excess, strong = _directions(
        sample, power.rsqrt() * live, least / power.mean(1, keepdim=True), obs
    )
    variance = _antenna_variance(sample, power, directions * strong[:, None], obs)
    uneven = (variance != 1).any(1)
    if not (some(uneven) or some(strong)):
        return None

    scale = variance.rsqrt()
    directions, excess, strong = _directions(sample, scale * live, least, obs)
    excess = torch.where(strong & (excess > 1), excess, 1.0).double()
    directions = torch.linalg.qr(directions.to(torch.complex128)).Q * live[..., None]
    absent = SpatialNoise.absent(obs)
    matrix = (absent.matrix - (directions * (1 - excess.rsqrt())[:, None]) @ directions.mH) * scale[:, None]
    cost = obs.used.sum((1, 2)) * (excess.log().sum(1) + variance.double().log().sum(1))
    surplus = (excess - 1).sum(1)
    along = _along_the_channel(sample, scale * live, surplus, obs)
    foreign = (surplus > 0) & (along < (1 - FOREIGN_SHARE) * surplus)
    distortion = (1 + (along > surplus / 4) * surplus / obs.num_antennas).clamp_max(MAX_DISTORTION)
    return SpatialNoise(
        uneven | (excess > 1).any(1), absent.freedom, cost, matrix, obs.power, foreign, distortion
    )


def _directions(
    sample: Sample, scale: Tensor, least: Tensor, obs: Observation
) -> tuple[Tensor, Tensor, Tensor]:
    """The leading eigenvectors [frame, antenna, rank] after a `scale` [frame, antenna].

    Also their eigenvalues over the floor, and which of them are noise that stands above it.
    """
    rows, antennas = sample.rows * scale[:, None], obs.num_antennas.to(scale.dtype)[:, None]
    size = rows.shape[2]
    rank = min(MAX_RANK, size - 1, int(sample.count.min()) // 4 or 1)
    if size <= 2 * MAX_RANK:
        basis = torch.eye(size, dtype=rows.dtype, device=rows.device).expand(len(rows), -1, -1)
    else:
        basis = rows.take_along_dim(squared_norm(rows).topk(rank, 1).indices[..., None], 1).mT
        for _ in range(ITERATIONS):
            basis = torch.linalg.qr(rows.mT @ (rows @ basis.conj()).conj()).Q
    # The power that is left is measured, not subtracted: an interferer may be a million times stronger.
    seen = rows @ basis.conj()
    rest = squared_norm((rows - seen @ basis.mT).flatten(1)).double()[:, None]
    seen = seen.to(torch.complex128)
    values, vectors = (x.flip(-1) for x in diagonalised(seen.mT @ seen.conj(), rows.dtype))
    taken = torch.arange(1, rank + 1, device=rows.device)
    left = (values.flip(1).cumsum(1).flip(1) - values)[:, :rank] + rest
    floor, values = left / (antennas - taken).clamp_min(1) + least, values[:, :rank]
    directions = basis @ vectors[..., :rank].to(basis.dtype)

    # Davidson and Szarek's bound on the singular values of a Gaussian matrix, at the false-alarm rate.
    edge = (1 + (antennas.sqrt() + SIGNIFICANT_EVIDENCE**0.5) / sample.count**0.5).square()
    count = (((values > edge * floor) & (taken < antennas)) * taken).amax(1, keepdim=True)
    strong, excess = taken <= count, values / floor.gather(1, (count - 1).clamp_min(0))
    if some(strong):
        share = _white_share(apply(scale, sample.residual) @ directions.conj()[:, None])
        strong &= share * excess - 1 > WHITE_SHARE * (excess - 1)
    return directions, excess, strong


def _antenna_variance(sample: Sample, power: Tensor, directions: Tensor, obs: Observation) -> Tensor:
    """D [frame, antenna], of mean 1, from what the strong `directions` leave; 1 unless clearly uneven."""
    live, antennas = obs.antennas > 0, obs.num_antennas
    residual, variance = sample.residual, power
    if some(rank := (directions != 0).any(1).sum(1)):
        eye = torch.eye(live.shape[1], dtype=directions.dtype, device=live.device)
        outside = (eye - directions @ directions.mH) * power.rsqrt()[:, None]
        share, residual = 1 - squared_norm(directions), apply(outside, residual)
        variance = power * squared_norm(apply(outside, sample.rows).mT) / share.clamp_min(1e-3)

    def unevenness(variance: Tensor) -> tuple[Tensor, Tensor]:
        mean = (variance * live).sum(1, keepdim=True) / antennas[:, None].to(power.dtype)
        variance = torch.where(live & (mean > 0), (variance / mean).clamp_min(1e-4), 1.0)
        return variance, -variance.double().log().sum(1).clamp_max(0)

    # Bartlett's statistic is Gamma-distributed. With too many strong directions, D is not identifiable.
    variance, spread = unevenness(variance)
    uneven = torch.special.gammaincc(antennas / 2, sample.count[:, 0] * spread) < FALSE_ALARM_RATE**2
    uneven &= ((antennas - rank).square() > antennas) & (spread > LEAST_SPREAD * antennas)
    if some(uneven):
        share = _white_share(residual)
        uneven &= unevenness(variance * share)[1] > WHITE_SHARE * spread + antennas / sample.count[:, 0]
        uneven &= (share * live).sum(1) > WHITE_SHARE * antennas
    return torch.where(uneven[:, None], variance, 1.0)


def _white_share(series: Tensor) -> Tensor:
    """[frame, any]: median over mean, as for noise, of the spectrum of [frame, subcarrier, symbol, any]."""
    spectrum = abs2(torch.fft.fft2(series, dim=(1, 2))).flatten(1, 2)
    return spectrum.median(1).values / math.log(2) / spectrum.mean(1).clamp_min(1e-30)


def _along_the_channel(sample: Sample, scale: Tensor, surplus: Tensor, obs: Observation) -> Tensor:
    """[frame]: how much of the residual's `surplus` over the floor lies along each element's own h."""
    residual, channel = apply(scale, sample.residual), apply(scale, sample.channel)
    along = abs2(torch.linalg.vecdot(channel, residual)) / squared_norm(channel).clamp_min(1e-30)
    floor = squared_norm(residual.flatten(1)) / (obs.num_antennas + surplus)
    return along.sum((1, 2)) / floor.clamp_min(1e-30) - 1
