"""Undo the leakage between subcarriers that a CFO causes within each symbol."""

import torch

from unfolded_vb.errors import InputError
from unfolded_vb.inference.methods import METHODS
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.search.start import start
from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.ofdm.geometry import DOPPLER
from unfolded_vb.ofdm.tensors import phasor

# The strong paths set the leakage; weak ones would only cost time.
PATHS = 8


def without_leakage(frames: Frames) -> Frames:
    """Estimate the CFO from symbol to symbol, and turn each symbol's samples back about their middle.

    The turn between symbols stays in the grid, so the receiver still finds the CFO. The subcarriers are taken
    as one whole FFT; where they are only part of one, the few at either edge keep some of their leakage.
    """
    obs = Observation.of(frames)
    if not obs.spanned[:, DOPPLER].all():
        raise InputError("remove_ici: needs frames of two symbols or more, since one symbol shows no CFO")
    paths = start(obs, METHODS["jed-vb"], False, PATHS).paths
    geometry, size = frames.geometry, frames.y.shape[1]
    per_sample = paths.mean_doppler / (geometry.symbol_duration * geometry.subcarrier_spacing * size)
    samples = torch.arange(size, dtype=torch.float64, device=per_sample.device) - (size - 1) / 2
    turn = phasor(-per_sample[:, None] * samples).to(obs.dtype)[:, :, None, None]
    return frames.with_grid(torch.fft.fft(torch.fft.ifft(frames.y, dim=1) * turn, dim=1).contiguous())
