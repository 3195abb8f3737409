"""The symbols, from the channel so far."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded_vb.inference.factors.symbols import update_symbols
from unfolded_vb.inference.model import detector
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Posterior, Symbols
from unfolded_vb.inference.model.received import Overlap, Received
from unfolded_vb.inference.state import Channel, Detected, Noise, State
from unfolded_vb.inference.steps.step import Step
from unfolded_vb.ofdm.tensors import Batched, abs2, pad_to, times


class Detect(Step):
    """q(x) ∝ exp(2 Re(xᴴĤᴴy) − xᴴĤᴴĤx), over the noise.

    With messages, Ĥ is the cavity, so that a wrong decision cannot confirm itself. Without them it is the
    paths' own, which is the paper's mean-field update.
    """

    def forward(self, q: State, obs: Received) -> State:
        def mean_field(link: Posterior, view: Observation) -> Posterior:
            return update_symbols(link, view, self.tuning.symbol_temperature(link))

        q = q.with_links(lambda link, _: link.compacted(), obs)  # the strongest path goes first
        if (old := q.messages) is None:
            return q.with_links(mean_field, obs)
        x = detected(old.channel, old.noise, obs)
        if obs.num_streams == 1:  # its paths are fitted to y itself, with these symbols
            own = Symbols(
                x.mean[:, 0], abs2(x.mean[:, 0]) + x.covariance[:, 0, 0].real, x.matched[:, 0], x.energy[:, 0]
            )
            q = q.with_links(lambda link, _: replace(link, symbols=own), obs)
        return replace(q, messages=replace(old, symbols=x))


@dataclass(frozen=True)
class Statistics(Batched):
    """Ĥᴴy and ĤᴴĤ over the noise, to which the channel's error is added."""

    matched: Tensor  # [frame, stream, subcarrier, symbol]
    gram: Tensor  # [frame, stream, stream, subcarrier, symbol]
    level: Tensor  # [frame, subcarrier, symbol]: that noise

    @classmethod
    def of(cls, channel: Channel, noise: Noise, obs: Received) -> "Statistics":
        level = noise.level + (obs.power * channel.along).sum(1)
        beams, scale = (
            noise.weigh(channel.cavity).conj_physical(),
            (obs.whole.present / level).to(obs.y.dtype)[:, None],
        )
        gram = (beams[:, :, None] * channel.cavity[:, None]).sum(3)
        return cls((beams * obs.y[:, None]).sum(2) * scale, gram * scale[:, None], level)

    @property
    def energy(self) -> Tensor:
        return self.gram.diagonal(dim1=1, dim2=2).real.movedim(3, 1)

    def of_data(self, obs: Received) -> tuple[Tensor, Tensor]:
        """Both for upright data symbols, with the pilots taken out of y."""
        matched, gram, turn = self.matched, self.gram, obs.layout.turn
        if obs.num_streams > 1:
            matched = matched - (gram * obs.pilots[:, None]).sum(2)
        return (
            (matched, gram) if turn is None else (matched * turn.conj(), gram * (turn.conj()[:, None] * turn))
        )


def detected(channel: Channel, noise: Noise, obs: Received) -> Detected:
    """Data that is not in use stays at its prior."""
    layout, cavity = obs.layout, channel.cavity
    mean, covariance = (
        cavity.new_zeros(obs.pilots.shape),
        cavity.new_zeros(*cavity.shape[:2], *obs.pilots.shape[1:]),
    )
    if not obs.has_data:
        residual = obs.y - (obs.pilots[:, :, None] * cavity).sum(1)
        return Detected(obs.pilots, covariance, mean, mean.real, residual, torch.zeros_like(cavity))
    seen = Statistics.of(channel, noise, obs)
    matched, gram = seen.of_data(obs)
    damping = obs.whole.allocation.priors.damping(detector.EP_DAMPING)
    for overlap in layout.overlaps:
        vector, matrix = places(overlap)
        first, second = detector.moments(*arguments(matched, gram, overlap, obs), damping=damping)
        mean.flatten(2)[vector] = first.unflatten(0, (len(obs), -1))
        covariance.flatten(3)[matrix] = second.unflatten(0, (len(obs), -1))
    if layout.turn is not None:
        covariance = covariance * (layout.turn[:, None] * layout.turn.conj())
    present = obs.whole.present[:, None]
    mean, covariance = obs.pilots + times(mean, layout.turn) * present, covariance * present[:, None]
    residual = obs.y - (mean[:, :, None] * cavity).sum(1)
    doubt = (covariance[:, :, :, None] * cavity[:, :, None]).sum(1)
    return Detected(mean, covariance, seen.matched, seen.energy, residual, doubt)


def joint_llr(seen: Statistics, obs: Received) -> Tensor:
    """[frame, stream, subcarrier, symbol, bit], without each bit's own prior, and 0 off the data."""
    bits = max((x.bits_per_symbol for x in obs.layout.constellations), default=0)
    llr, (matched, gram) = seen.level.new_zeros(*obs.pilots.shape, bits), seen.of_data(obs)
    damping = obs.whole.allocation.priors.damping(detector.EP_DAMPING)
    for overlap in obs.layout.overlaps:
        own = detector.final_llr(*arguments(matched, gram, overlap, obs), damping=damping)
        llr.flatten(2, 3)[places(overlap)[0]] = pad_to(own, bits, axis=2).unflatten(0, (len(obs), -1))
    return llr * obs.whole.present[:, None, ..., None]


def equalised(seen: Statistics, obs: Received) -> tuple[Tensor, Tensor, Tensor]:
    """Each stream's own matched output and energy on its data, after LMMSE equalisation and upright.

    Where the other streams leave more than the noise does, the output is not Gaussian, and is left at 0.
    Third comes the log-likelihood ratio [frame] of the data elements against no signal, for Gaussian symbols.
    """
    (matched, gram), layout = seen.of_data(obs), obs.layout
    output, energy, ratio = torch.zeros_like(matched), torch.zeros_like(matched.real), 0 * obs.whole.unit
    for overlap in layout.overlaps:
        own, products, constellations, _ = arguments(matched, gram, overlap, obs)
        power = torch.stack([x.power for x in constellations]).to(energy.device)
        values, snr, gain = detector.linear(own, products, power)
        at, shape = places(overlap)[0], (len(obs), -1)
        output.flatten(2)[at], energy.flatten(2)[at] = values.unflatten(0, shape), snr.unflatten(0, shape)
        ratio = ratio + gain.view(shape).sum(1)
    return output, energy, ratio


def data_evidence(channel: Channel, noise: Noise, obs: Received) -> Tensor:
    """[frame, stream]: ln p of the data elements under this `channel`, with the symbols summed out.

    That is exact for one stream. Of several, each takes the others' symbols as Gaussian.
    """
    seen, data = Statistics.of(channel, noise, obs), obs.layout.is_data
    matched, energy, ratio = equalised(seen, obs)
    received = (obs.y.conj() * noise.weigh(obs.y)).real.sum(1) / seen.level
    alone = (received + obs.whole.num_antennas[:, None, None] * seen.level.log()) * (
        data.any(0) & obs.whole.present
    )
    totals = []
    for stream, constellation in enumerate(obs.layout.constellations):
        own, snr = matched[:, stream], energy[:, stream]
        power = constellation.power.to(snr)
        gaussian = abs2(own) / (snr + 1 / power) - (snr * power).log1p()
        totals.append(
            ((constellation.evidence(own, snr) - gaussian) * data[stream]).sum((1, 2), dtype=torch.float64)
        )
    return torch.stack(totals, 1) + (ratio - alone.sum((1, 2)))[:, None]


def places(overlap: Overlap) -> tuple[tuple[slice | Tensor, ...], tuple[slice | Tensor, ...]]:
    """Indices that give [frame, element, stream] and [frame, element, stream, stream] of flattened grids."""
    streams, at = overlap.elements.new_tensor(overlap.streams), overlap.elements[:, None]
    return (slice(None), streams, at), (slice(None), streams[:, None], streams, at[..., None])


def arguments(matched: Tensor, gram: Tensor, overlap: Overlap, obs: Received) -> detector.Arguments:
    vector, matrix = places(overlap)
    prior = None if obs.prior is None else obs.prior.flatten(2, 3)[vector].flatten(0, 1)
    constellations = [obs.layout.constellations[stream] for stream in overlap.streams]
    return (
        matched.flatten(2)[vector].flatten(0, 1),
        gram.flatten(3)[matrix].flatten(0, 1),
        constellations,
        prior,
    )
