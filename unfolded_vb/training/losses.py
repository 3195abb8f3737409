"""What a layer's posterior is scored by. Every function gives one value a frame; lower is better."""

import math

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from unfolded_vb.evaluation.matching import GATE, assign
from unfolded_vb.evaluation.metrics import score
from unfolded_vb.inference.factors.symbols import update_symbols
from unfolded_vb.inference.layer import CaviLayer
from unfolded_vb.inference.model.received import Received
from unfolded_vb.inference.reading import channel_of, path_parameters, readings, statistics, statistics_of
from unfolded_vb.inference.search.convergence import GOLDEN_RATIO
from unfolded_vb.inference.state import State
from unfolded_vb.inference.steps.detect import joint_llr
from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.ofdm.manifold import direction
from unfolded_vb.ofdm.tensors import abs2, phasor, times, wrap
from unfolded_vb.sensing.estimate import Estimate
from unfolded_vb.simulation.truth import Truth

# The error of a sum of paths is smooth, so this many subcarriers tell it as well as all of them.
SAMPLED_SUBCARRIERS = 64
# Errors are taken as no smaller than this, which keeps their logarithms finite without noise.
LEAST_ERROR = 1e-20
# An error of over so many times its variance counts by its logarithm, so that no one frame decides a batch.
OUTLIER = 10.0
ANALYTIC = CaviLayer()


def channel_nmse_db(q: State, obs: Received, truth: Truth) -> Tensor:
    """10 log10 ‖ĥ − h‖² / ‖h‖² on the elements that a stream uses, as the mean over the streams."""
    _, error, power = _channel_error(q, obs, truth)
    return _decibels(error.sum((2, 3)) / power.sum((2, 3))).mean(1)


def variance_misfit(q: State, obs: Received, truth: Truth) -> Tensor:
    """In nats for each stream and symbol; 0 where `channel_variance` is the true error.

    Near there it is the Gaussian r − 1 − ln r, of the error r over its claimed variance. The error is held
    constant, or a worse channel would be one way to make the variance true.
    """
    error, claimed = _error_and_claim(q, obs, truth)
    used = claimed > 0
    ratio = (error + LEAST_ERROR) / (claimed + LEAST_ERROR)
    nats = (OUTLIER + 1) * ((OUTLIER + ratio) / (OUTLIER + 1)).log() - ratio.log()
    return nats.sum((1, 2)) / used.sum((1, 2)).clamp_min(1)


@torch.no_grad()
def variance_excess_db(q: State, obs: Received, truth: Truth) -> Tensor:
    """By how much `channel_variance` is above the true error, as the mean over the streams."""
    error, claimed = (x.sum(2) for x in _error_and_claim(q, obs, truth))
    return (_decibels(claimed) - _decibels(error)).mean(1)


def _channel_error(q: State, obs: Received, truth: Truth) -> tuple[Tensor, Tensor, Tensor]:
    """Some subcarriers, and there |ĥ − h|² and |h|² [frame, stream, subcarrier, symbol], or 0 if unused.

    They are spread unevenly, so that no delay hides between them.
    """
    rows = (obs.power > 0).any(3).flatten(0, 1).any(0).nonzero()[:, 0]
    if len(rows) > SAMPLED_SUBCARRIERS and q.links:
        steps = torch.arange(SAMPLED_SUBCARRIERS, device=rows.device)
        rows = rows[((steps + 0.5) * GOLDEN_RATIO % 1 * len(rows)).long()]
    true = (truth.channel if truth.num_streams else truth.channel[:, None])[:, :, rows]
    error, used = channel_of(q, obs, rows) - true, obs.power[:, :, rows] > 0
    return rows, abs2(error).mean(4) * used, abs2(true).mean(4) * used


def _error_and_claim(q: State, obs: Received, truth: Truth) -> tuple[Tensor, Tensor]:
    """[frame, stream, symbol], summed over the subcarriers in use."""
    with torch.no_grad():
        rows, error, _ = _channel_error(q, obs, truth)
    claimed = torch.stack([x.variance for x in readings(q, obs)], 1) * (obs.power > 0)
    return error.sum(2).double(), claimed[:, :, rows].sum(2).double()


def bit_cross_entropy(q: State, obs: Received, truth: Truth, frames: Frames) -> Tensor:
    """The `cross_entropy` of the reported LLRs."""
    if (constellation := frames.stream(0).upright().constellation) is None:
        return torch.zeros_like(obs.whole.unit)
    if obs.num_streams > 1:
        assert q.messages is not None
        return cross_entropy(joint_llr(statistics(q.messages, obs), obs), frames, truth)
    own = statistics_of(q, obs)
    return cross_entropy(constellation.llr(own.matched, own.energy), frames.stream(0), truth.stream(0))


def cross_entropy(llr: Tensor, frames: Frames, truth: Truth) -> Tensor:
    """In bits for each data bit, of any streams: 1 for a guess, 0 for certainty or with no data."""
    if frames.constellation is None:
        return torch.zeros_like(truth.noise_variance)
    widths = llr.new_tensor([x.bits_per_symbol for x in frames.constellations]).view(-1, 1, 1, 1)
    sent = frames.data_mask[..., None] & (torch.arange(llr.shape[-1], device=llr.device) < widths)
    nats = binary_cross_entropy_with_logits(llr, truth.bits.to(llr.dtype), reduction="none")
    return (nats * sent).flatten(1).sum(1).double() / (sent.flatten(1).sum(1).clamp_min(1) * math.log(2))


def path_error_db(state: State, received: Received, truth: Truth) -> Tensor:
    """The mean over the true paths of their error in dB, after pairing them by optimal assignment.

    A path's error is its squared distance in resolution cells, offsets included, plus the squared relative
    error of its gain. A missed path counts as 0 dB, and no found one counts as more.
    A frame that lists no true path has 0.
    """
    q, obs = state.links[0], received.fitted
    gain, frequency = path_parameters(q, obs)
    gain, listed = (
        times(gain, None if q.paths.signature is None else q.paths.signature[..., 0]),
        truth.gain.isfinite(),
    )
    values = (
        truth.delay + truth.timing_offset[:, None],
        truth.doppler + truth.cfo[:, None],
        truth.azimuth,
        truth.elevation,
    )
    delay, doppler, azimuth, elevation = (x.nan_to_num() for x in values)
    geometry = obs.allocation.geometry
    true_frequency = geometry.frequency(delay, doppler, azimuth, elevation)
    place = 2 * math.pi / geometry.wavelength * geometry.positions(delay.device)[0]
    turn = obs.axes.turn(true_frequency) + direction(azimuth, elevation) @ place
    true_gain = (torch.where(listed, truth.gain, 1) * phasor(turn) / obs.unit[:, None])[:, :, None]
    cells = wrap(frequency[:, None] - true_frequency[:, :, None]) * (obs.spanned / obs.cell)[:, None, None]
    distance = cells.square().sum(-1)
    error = distance + abs2(gain[:, None] - true_gain) / abs2(true_gain)
    index = assign(
        torch.where(q.paths.active[:, None] & listed[..., None] & (distance <= GATE**2), error, torch.nan)
    )
    paired = error.gather(2, index.clamp_min(0)[..., None])[..., 0]
    return _decibels(torch.where(index >= 0, paired, 1.0).clamp_max(1)).sum(1) / listed.sum(1).clamp_min(1)


def negative_elbo(q: State, obs: Received) -> Tensor:
    """In nats; it needs no truth.

    The priors are the analytic ones, so that all layers and receivers are held to one model. The symbols are
    brought up to date first: under the old ones, a step that rightly goes past the exact one would look bad.
    """
    return -ANALYTIC.elbo(q.with_links(update_symbols, obs), obs)


@torch.no_grad()
def symbol_error_rate(q: State, obs: Received, truth: Truth, frames: Frames) -> Tensor:
    """Over the data elements; 0 with no data."""
    constellation, data = frames.upright().constellation, frames.data_mask[0]
    if constellation is None or not data.any():
        return torch.zeros_like(obs.whole.unit)
    own = statistics_of(q, obs)
    decided = constellation.decide(own.matched, own.energy)
    # The observation is upright, and the true symbols of π/2-BPSK are not; their bits hold for both.
    sent = constellation.modulate(truth.bits)
    wrong = ~torch.isclose(decided, sent.to(decided.dtype), atol=1e-4)
    return (wrong & data).sum((1, 2)).double() / data.sum()


def end_to_end(estimate: Estimate, frames: Frames, truth: Truth) -> dict[str, Tensor]:
    """The errors of what the whole receiver reports."""
    nmse = score({"channel": estimate.channel}, truth, frames)["channel_nmse"]
    bits = cross_entropy(estimate.llr, frames, truth)
    return {"receiver_nmse_db": _decibels(nmse.total / nmse.count), "receiver_cross_entropy": bits}


def pooled_db(decibels: Tensor) -> Tensor:
    """The mean over the frames, taken on the linear scale, for each frame.

    >>> pooled_db(torch.tensor([-30.0, 0.0])).round().tolist()
    [-3.0, -3.0]
    """
    return _decibels((10 ** (decibels / 10)).mean()).expand_as(decibels)


def _decibels(ratio: Tensor) -> Tensor:
    return 10 * ratio.double().clamp_min(LEAST_ERROR).log10()
