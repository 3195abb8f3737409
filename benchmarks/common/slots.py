"""A small NR slot for the simulator, and the score of its bits."""

import numpy as np
import torch
from torch import Tensor

from unfolded_vb import Frames, Receiver

SLOT = {
    "num_subcarriers": 48,
    "num_symbols": 14,
    "subcarrier_spacing": 30e3,
    "cyclic_prefix": 2.38e-6,
    "carrier_frequency": 3.5e9,
    "array_shape": (4, 1),
    "pilot_spacing": 2,
    "pilot_symbols": (2, 11),
    "modulation": "16qam",
    "snr_db": 3,
    "num_paths": 6,
    "max_doppler": 300,
    "timing_offset": (0, 0),
    "cfo": (0, 0),
}


def millibits(receiver: Receiver, frames: Frames, bits: Tensor) -> float:
    llr, data = receiver(frames).llr[0].double(), frames.data_mask[0]
    return (
        1000
        * float(torch.nn.functional.binary_cross_entropy_with_logits(llr[data], bits[data].double()))
        / np.log(2)
    )
