"""Measured captures: NVIDIA Aerial's grants and OpenOFDM's packets, and noise to add to them."""

import os
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import unfolded_vb as uvb
from unfolded_vb import Frames, load_frames
from unfolded_vb.ofdm.tensors import abs2

CARRIER = 2.437e9  # of the Wi-Fi recordings, which do not state it
GRANT = 60  # subcarriers of the narrow grant


def aerial_grants() -> list[tuple[Frames, Tensor]]:
    """The narrow grant, and the wide one cut into grants of its size, each with its bits."""
    grants = []
    for name in ("narrow", "wide"):
        path = data_folder() / f"aerial/{name}.npz"
        whole, bits = load_frames(path), torch.from_numpy(np.load(path)["sent_bits"])
        for first in range(0, len(bits) - GRANT + 1, GRANT):
            rows = slice(first, first + GRANT)
            keys = {"pilots": whole.pilots[:, rows], "data_mask": whole.data_mask[:, rows]}
            keys |= {
                x: getattr(whole.geometry, x)
                for x in ("subcarrier_spacing", "carrier_frequency", "symbol_times")
            }
            grants.append((Frames(whole.y[:, rows], modulation=whole.modulation, **keys), bits[rows]))
    return grants


def with_noise(frames: Frames, snr_db: float | None, generator: torch.Generator) -> Frames:
    if snr_db is None:
        return frames
    noise = torch.randn(frames.y.shape, dtype=frames.y.dtype, generator=generator)
    return frames.with_grid(
        frames.y + noise * (abs2(frames.y[frames.used]).mean() / 10 ** (snr_db / 10)).sqrt()
    )


def data_folder() -> Path:
    if "UNFOLDED_VB_DATA" not in os.environ:
        raise SystemExit("UNFOLDED_VB_DATA: expected the folder of measured data")
    return Path(os.environ["UNFOLDED_VB_DATA"])


def packets(path, **options):
    """Each packet as a batch of its own."""
    for batch in uvb.open_recording(path, waveform="wifi", carrier_frequency=CARRIER, **options):
        for index in range(len(batch.frames)):
            facts = {key: value[index : index + 1] for key, value in batch.facts.items()}
            yield type(batch)(batch.frames[index], batch.position, facts, batch.decode)
