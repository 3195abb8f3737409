from dataclasses import MISSING, fields, replace

import numpy as np
import pytest
import torch

from unfolded_vb import Estimate, Scenario, simulate

# Four samples on each axis span 100 MHz and 100 µs, as the default frame does.
TINY = Scenario(4, 4, 25e6, 25e-6, array_shape=(4, 4), pilot_spacing=1, num_paths=4, frame_interval=2e-3)


def ideal_estimate(frames, truth, snr, rng):
    """Each path's errors at its Cramér–Rao bound, for a total `snr` in a frame: a cheap receiver."""
    geometry, radian = frames.geometry, (2 * snr * truth.gain.abs().square()).rsqrt()
    std = radian[..., None] / 1.25**0.5 / torch.tensor(geometry.phase_per_unit).abs()
    std[..., 2] *= (1 + (truth.azimuth.sin() * truth.elevation.tan()) ** 2).sqrt() / truth.azimuth.cos()
    std[..., 2:] /= truth.elevation.cos()[..., None]
    keys = ("delay", "doppler", "azimuth", "elevation")
    true = torch.stack([getattr(truth, key) for key in keys], 2)
    found = true + std * torch.from_numpy(rng.normal(size=std.shape))
    slip = (geometry.frequency(*found.unbind(2)) - geometry.frequency(*true.unbind(2))).sum(2)
    gain = truth.gain * torch.exp(
        1j * (radian * torch.from_numpy(rng.normal(size=radian.shape)) - 1.5 * slip)
    )
    found[..., :2] -= found[:, :1, :2].clone()
    std[..., :2] = (std[..., :2].square() + std[:, :1, :2].square()).sqrt()
    std[:, 0, :2] = 0
    flags = {
        f.name: torch.zeros(len(frames), dtype=torch.bool) for f in fields(Estimate) if f.default is MISSING
    }
    known = {key: x for key, x in truth.as_dict().items() if key in flags}
    values = dict(zip(keys, found.unbind(2), strict=True))
    values |= {f"{key}_std": x for key, x in zip(keys, std.unbind(2), strict=True)}
    noise = torch.full((len(frames),), frames.y[0].numel() / snr, dtype=torch.float64)
    return Estimate(**flags | known | values | {"gain": gain, "noise_variance": noise})


@pytest.fixture(scope="session")
def sequence():
    """Frames, their truth, and an estimate as good as one of default frames at 0 dB."""

    def make(count=32, seed=0, **settings):
        frames, truth = simulate(replace(TINY, **settings), count, seed)
        return frames, truth, ideal_estimate(frames, truth, 655_360, np.random.default_rng(seed))

    return make
