"""Autograd against finite differences, for every floating input and output, in double precision."""

from dataclasses import replace

import pytest
import torch
from torch.func import functional_call

from unfolded_vb import Frames, Receiver, Scenario, simulate
from unfolded_vb.ofdm.tensors import abs2


def scattered(count):
    """Antennas in a plane. A regular grid would have ties between directions, which any change breaks."""
    cells = torch.stack([torch.zeros(count), torch.arange(count) % 3, torch.arange(count) // 3], 1)
    jitter = torch.rand(count, 3, generator=torch.Generator().manual_seed(0)) * torch.tensor([0, 0.3, 0.3])
    return {"antenna_positions": (2e-3 * (cells + jitter)).tolist()}


GRID = Scenario(24, 7, 240e3, pilot_spacing=2, pilot_symbols=(1, 5), num_paths=2, num_moving=1, snr_db=6)
SPARSE, UNIFORM = replace(GRID, **scattered(5)), replace(GRID, array_shape=(2, 2))
RICH = replace(SPARSE, num_paths=6, rays_per_path=8, cluster_delay_spread=60e-9, snr_db=10)
STREAMS = replace(SPARSE, num_streams=2, snr_db=8)
RADIO = replace(
    GRID, **scattered(8), num_subcarriers=48, antenna_phase_error=0.15, phase_noise=0.1, interferer_db=-5
)
CASES = {
    "sparse": (replace(GRID, **scattered(12), snr_db=0), {"layers": 3}),
    "sparse, until converged": (SPARSE, {}),
    "pilots alone": (SPARSE, {"layers": 2, "method": "pilot-vb"}),
    "as published": (UNIFORM, {"layers": 2, "method": "jed-vb-paper", "max_paths": 2}),
    "rich": (RICH, {"layers": 2}),
    "rich, without paths": (RICH, {"layers": 3, "max_paths": 0}),
    "streams": (STREAMS, {"layers": 2}),
    "streams, without paths": (STREAMS, {"layers": 2, "max_paths": 0}),
    "offsets for each symbol": (replace(SPARSE, pilot_symbols=None), {"layers": 2, "offsets": "per-symbol"}),
    "leakage removed": (SPARSE, {"layers": 1, "max_paths": 0, "remove_ici": True}),
    "an imperfect radio": (RADIO, {"layers": 2}),
}
OF_PATHS = ("delay", "doppler", "azimuth", "elevation", "timing_offset", "cfo")
OUTPUTS = ("channel", "channel_variance", "llr", "gain", *OF_PATHS, *(f"{key}_std" for key in OF_PATHS))
INPUTS = ("y", "pilots", "constellation", "antenna_positions", "prior_llr", "weights")
STEP = 1e-5


def outputs_along_lines(scenario, options):
    """A function from a distance along a random direction in each of the `INPUTS` to the `OUTPUTS`."""
    torch.manual_seed(0)
    frames, truth = simulate(scenario, dtype=torch.complex128)
    receiver, geometry = Receiver(**options).double().requires_grad_(False), frames.geometry
    weights = {name: 0.05 * torch.randn_like(x) for name, x in receiver.named_parameters()}
    prior = torch.randn(truth.bits.shape, dtype=torch.float64)
    values = frames.y, frames.pilots, frames.constellation.points, geometry.positions(), prior
    sizes = 1, frames.pilot_mask, 1, geometry.wavelength / 10, 1
    lines = [size * torch.randn_like(x) for x, size in zip(values, sizes, strict=True)]
    turns = {name: torch.randn_like(x) for name, x in weights.items()}

    def outputs(distances):
        moved = {key: x + t * line for key, x, t, line in zip(INPUTS, values, distances, lines, strict=False)}
        if options.get("method") == "jed-vb-paper":  # it needs a uniform array
            moved |= {"antenna_positions": None, "array_shape": geometry.array_shape}
        keys = {
            key: getattr(geometry, key) for key in ("subcarrier_spacing", "carrier_frequency", "symbol_times")
        }
        other = Frames(**moved, **keys, data_mask=frames.data_mask, num_streams=frames.num_streams)
        estimate = functional_call(
            receiver, {k: x + distances[-1] * turns[k] for k, x in weights.items()}, other
        )
        # Past endfire a direction is clipped, which is a discrete change.
        estimate = replace(estimate, elevation_std=estimate.elevation_std * (estimate.azimuth_std < 3))
        found = (getattr(estimate, key) for key in OUTPUTS)
        return [(torch.view_as_real(x) if x.is_complex() else x).nan_to_num().flatten() for x in found]

    return outputs


def errors(scenario, options):
    """For each output, its derivatives' relative errors [input] along a direction that all inputs move it."""
    outputs, distances = outputs_along_lines(scenario, options), torch.zeros(len(INPUTS), dtype=torch.float64)
    with torch.no_grad():
        ends = [[outputs(sign * step) for step in STEP * torch.eye(len(INPUTS)).double()] for sign in (1, -1)]
    for index, (key, value) in enumerate(zip(OUTPUTS, outputs(distances.requires_grad_()), strict=True)):
        slopes = torch.stack([(a[index] - b[index]) / (2 * STEP) for a, b in zip(*ends, strict=True)])
        if slopes.any():
            # An input that moves an output a thousandth as much as the strongest one does is judged by that.
            sizes = slopes.norm(dim=1).clamp_min(1e-3 * slopes.norm(dim=1).max())
            along = torch.nn.functional.normalize((slopes / sizes[:, None]).sum(0), dim=0)
            (found,) = torch.autograd.grad(value @ along, distances, retain_graph=True)
            yield key, (found - slopes @ along).abs() / sizes


@pytest.mark.parametrize("case", CASES)
def test_gradients_are_within_a_tenth_of_finite_differences(case):
    table = dict(errors(*CASES[case]))
    assert len(table) >= 3
    assert not [
        (key, name) for key, row in table.items() for name, x in zip(INPUTS, row, strict=True) if not x < 0.1
    ]


@pytest.mark.parametrize("method", ["jed-vb", "pilot-vb"])
def test_the_error_falls_with_the_pilots_power_as_finite_differences_say(method):
    frames, truth = simulate(UNIFORM, 4, dtype=torch.complex128)
    keys = {
        key: getattr(frames.geometry, key)
        for key in ("subcarrier_spacing", "carrier_frequency", "array_shape")
    }

    def error(boost):
        y = frames.y + (boost - 1) * frames.pilots[..., None] * truth.channel
        boosted = Frames(
            y, boost * frames.pilots, modulation="qpsk", symbol_times=frames.geometry.symbol_times, **keys
        )
        return abs2(Receiver(method, layers=2)(boosted).channel - truth.channel).mean().log()

    one = torch.ones((), dtype=torch.float64, requires_grad=True)
    slope = (error(1 + STEP) - error(1 - STEP)) / (2 * STEP)
    assert torch.autograd.grad(error(one), one)[0] == pytest.approx(float(slope), rel=0.1)
