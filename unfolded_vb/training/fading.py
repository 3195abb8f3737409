"""Simulated frames whose channel is one of Sionna's TDL or CDL models (3GPP TR 38.901)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from unfolded_vb.errors import InputError
from unfolded_vb.io.extras import require
from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.ofdm.tensors import phasor
from unfolded_vb.simulation.channel import baseband
from unfolded_vb.simulation.scenario import Scenario
from unfolded_vb.simulation.simulator import PATH_KEYS, simulate
from unfolded_vb.simulation.truth import Truth

MODELS = tuple(f"{kind}-{letter}" for kind in ("TDL", "CDL") for letter in "ABCDE")


@dataclass(frozen=True)
class Fading:
    """Each transmitter of a batch draws one of the `models`, and an rms delay spread on a logarithmic scale.

    The scenario gives the rest: grid, pilots, streams, offsets, radio and noise. Each frame draws a speed,
    up to that of its `max_doppler`. A TDL model's antennas are independent, and a CDL model's are its panel.
    """

    models: tuple[str, ...]
    delay_spread: tuple[float, float]

    def __post_init__(self) -> None:
        if unknown := [model for model in self.models if model not in MODELS]:
            raise InputError(f"channel: expected names among {', '.join(MODELS)}, got {unknown[0]!r}")
        if self.delay_spread[0] <= 0:
            raise InputError(f"delay_spread: expected seconds above 0, got {self.delay_spread[0]}")

    def check(self, scenario: Scenario) -> None:
        require("sionna.phy", "sionna")
        if scenario.true_geometry.array_shape is None and any("CDL" in model for model in self.models):
            raise InputError(
                "channel: a CDL model needs a uniform array of one polarisation; use a TDL model"
            )
        for key in ("time_domain", "clipping_db", "beam_squint"):
            if getattr(scenario, key) not in (None, False):
                raise InputError(f"{key}: needs the simulator's own paths, so it cannot go with a channel")

    def simulate(self, scenario: Scenario, count: int, key: Sequence[int]) -> tuple[Frames, Truth]:
        """The truth has no paths. Sionna's global seed is set from the `key`."""
        # One still path from broadside carries the offsets and the radio's response, and the model the rest.
        plain = replace(
            scenario, num_paths=1, direct_path=True, max_azimuth=0.0, max_elevation=0.0, ue_speed=0.0
        )
        frames, truth = simulate(plain, count, key)
        rng = np.random.default_rng([*key, 1])
        require("sionna.phy", "sionna").config.seed = int(rng.integers(2**31))
        symbols, old = (x if frames.num_streams else x[:, None] for x in (truth.symbols, truth.channel))
        new = old.clone()
        for transmitter in sorted(set(frames.transmitter)):
            layers = [stream for stream, label in enumerate(frames.transmitter) if label == transmitter]
            new[:, layers] *= self._draw(scenario, count, len(layers), rng)
        y = frames.y + (symbols[..., None] * (new - old)).sum(1)
        paths = {x: getattr(truth, x) * math.nan for x in (*PATH_KEYS, "gain", "velocity") if x != "moving"}
        channel = new.view_as(truth.channel)
        return frames.with_grid(y), replace(truth, channel=channel, num_paths=0 * truth.num_paths, **paths)

    def _draw(self, scenario: Scenario, count: int, layers: int, rng: np.random.Generator) -> Tensor:
        """[frame, layer, subcarrier, symbol, antenna], of unit power on average."""
        models, geometry = require("sionna.phy.channel.tr38901", "sionna"), scenario.true_geometry
        kind, letter = self.models[rng.integers(len(self.models))].split("-")
        carrier, order = geometry.carrier_frequency, np.arange(geometry.num_antennas)
        common = letter, float(np.exp(rng.uniform(*np.log(self.delay_spread)))), carrier
        options = {"max_speed": scenario.max_doppler * geometry.wavelength, "device": "cpu"}
        if kind == "TDL":
            model = models.TDL(*common, num_rx_ant=len(order), num_tx_ant=layers, **options)
        else:
            (columns, rows), element = geometry.panel, ("single", "V", "omni", carrier)
            across, up = (step / geometry.wavelength for step in geometry.antenna_spacing)
            sender = models.AntennaArray(1, layers, *element, device="cpu")
            panel = models.AntennaArray(rows, columns, *element, up, across, device="cpu")
            model = models.CDL(*common, sender, panel, "uplink", **options)
            order = np.lexsort(panel.ant_pos.numpy().T[1:])  # ours run along a row first, and then upwards
        gain, delay = model(count, geometry.num_symbols, 1 / geometry.symbol_duration)
        over_band = phasor(-2 * math.pi * delay[:, 0, 0, :, None].double() * baseband(geometry))
        return torch.einsum("bmlpk,bpn->blnkm", gain[:, 0, order, 0], over_band.to(gain.dtype))
