"""A variational-Bayes receiver for uplink OFDM sensing and communication.

The public names load on first use, so that the command line can answer without importing PyTorch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from unfolded_vb.errors import InputError

if TYPE_CHECKING:
    from unfolded_vb.inference.calibration import Calibration, calibrate
    from unfolded_vb.inference.model.received import Received
    from unfolded_vb.inference.receiver import Receiver
    from unfolded_vb.inference.state import State
    from unfolded_vb.io.frames.frame_file import iter_frames, load_frames, load_truth, save_frames
    from unfolded_vb.io.results.calibration_file import save_calibration
    from unfolded_vb.io.results.result_file import load_result, save_result
    from unfolded_vb.ofdm.frames import Frames
    from unfolded_vb.sensing.diagnosis import diagnose
    from unfolded_vb.sensing.estimate import Estimate
    from unfolded_vb.simulation.scenario import Scenario
    from unfolded_vb.simulation.simulator import simulate
    from unfolded_vb.simulation.truth import Truth
    from unfolded_vb.spectrogram.analysis import Spectrogram, doppler
    from unfolded_vb.tracking.gospa import gospa
    from unfolded_vb.tracking.tracker import Tracker, track
    from unfolded_vb.tracking.tracks import Tracks
    from unfolded_vb.tracking.tracks_file import load_tracks, save_tracks
    from unfolded_vb.training.collate import collate
    from unfolded_vb.waveforms.opening import open_recording

__version__ = "0.3.0"
__all__ = [
    "Calibration",
    "Estimate",
    "Frames",
    "InputError",
    "Received",
    "Receiver",
    "Scenario",
    "Spectrogram",
    "State",
    "Tracker",
    "Tracks",
    "Truth",
    "calibrate",
    "collate",
    "diagnose",
    "doppler",
    "gospa",
    "iter_frames",
    "load_frames",
    "load_result",
    "load_tracks",
    "load_truth",
    "open_recording",
    "save_calibration",
    "save_frames",
    "save_result",
    "save_tracks",
    "simulate",
    "track",
]

_HOMES = {
    "Calibration": "inference.calibration",
    "Estimate": "sensing.estimate",
    "Frames": "ofdm.frames",
    "Received": "inference.model.received",
    "Receiver": "inference.receiver",
    "Scenario": "simulation.scenario",
    "Spectrogram": "spectrogram.analysis",
    "State": "inference.state",
    "Tracker": "tracking.tracker",
    "Tracks": "tracking.tracks",
    "Truth": "simulation.truth",
    "calibrate": "inference.calibration",
    "collate": "training.collate",
    "diagnose": "sensing.diagnosis",
    "doppler": "spectrogram.analysis",
    "gospa": "tracking.gospa",
    "iter_frames": "io.frames.frame_file",
    "load_frames": "io.frames.frame_file",
    "load_result": "io.results.result_file",
    "load_tracks": "tracking.tracks_file",
    "load_truth": "io.frames.frame_file",
    "open_recording": "waveforms.opening",
    "save_calibration": "io.results.calibration_file",
    "save_frames": "io.frames.frame_file",
    "save_result": "io.results.result_file",
    "save_tracks": "tracking.tracks_file",
    "simulate": "simulation.simulator",
    "track": "tracking.tracker",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
