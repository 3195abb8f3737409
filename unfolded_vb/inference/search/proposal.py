"""The first paths of a transmitter, from its pilots or from an earlier estimate."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from unfolded_vb.inference.factors.dense import update_dense, with_dense_enabled
from unfolded_vb.inference.factors.joint_step import CAUTION
from unfolded_vb.inference.factors.noise import with_noise
from unfolded_vb.inference.factors.spatial_noise import with_spatial_noise
from unfolded_vb.inference.factors.spurs import with_loud_subcarriers
from unfolded_vb.inference.factors.symbol_gain import SymbolGain, check_per_symbol, gain_of_offsets
from unfolded_vb.inference.methods import Method
from unfolded_vb.inference.model import expectations
from unfolded_vb.inference.model.expectations import with_paths
from unfolded_vb.inference.model.factor import Aperture
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import (
    Beams,
    Offsets,
    Paths,
    Posterior,
    Response,
    Symbols,
    on_frames,
)
from unfolded_vb.inference.search.aliases import resolve_aliases
from unfolded_vb.inference.search.cube import delay_window
from unfolded_vb.inference.search.earlier import Listed, is_of, predicted, resumed, with_unconfirmed
from unfolded_vb.inference.search.pilot_fit import fit_greedily
from unfolded_vb.inference.search.rivals import fit_jointly
from unfolded_vb.inference.search.rotations import with_symbol_rotations
from unfolded_vb.ofdm.geometry import DELAY, DOPPLER, HORIZONTAL
from unfolded_vb.ofdm.lattice import ALIAS_COHERENCE
from unfolded_vb.ofdm.tensors import abs2, phasor, wrap
from unfolded_vb.sensing.estimate import Estimate

DENSE_ROUNDS = 2
# Points whose squared distance is so many times the error's power stay apart, even in a fade of 6 dB.
CLEAR = 120.0


def propose(
    obs: Observation, method: Method, per_symbol: bool, max_paths: int, earlier: Estimate | None = None
) -> Posterior:
    """Go on from an `earlier` estimate where it is of these frames. Elsewhere it predicts the paths."""
    if earlier is None or not method.adaptive:
        return _from_pilots(obs, method, per_symbol, max_paths, None)
    same = is_of(earlier, obs) & (per_symbol == (earlier.symbol_phase is not None))
    listed = Listed.of(earlier, obs, max_paths)[~same]
    q = on_frames(same, lambda q, obs: resumed(q, obs, earlier[same], max_paths), _empty(obs), obs)
    return on_frames(~same, lambda _, obs: _from_pilots(obs, method, per_symbol, max_paths, listed), q, obs)


def _from_pilots(
    obs: Observation, method: Method, per_symbol: bool, max_paths: int, listed: Listed | None
) -> Posterior:
    """Fit paths to the pilots, and carry them over to the whole grid."""
    pilots = obs.pilots_only()
    q = _empty(pilots) if pilots.whitening is None else with_spatial_noise(_empty(pilots), pilots)
    if per_symbol:
        q = q.including(_aligned(obs, pilots, max_paths))
    elif len(obs.allocation.hops.firsts) > 1 and method.adaptive:
        q = q.including(replace(SymbolGain.absent(pilots), enabled=torch.ones_like(q.diffuse)))
    if method.candidates is not None:
        return _carried(fit_greedily(q, pilots, min(method.candidates, max_paths)), obs)
    fit = fit_jointly(q if listed is None else predicted(q, pilots, listed), pilots, max_paths)
    q, unexplained = fit.q, fit.unexplained
    q = resolve_aliases(with_loud_subcarriers(_carried(_rewindowed(q.compacted(), pilots), obs), obs), obs)
    q = on_frames(
        unexplained & _blurs_symbols(q, obs), _with_dense, with_dense_enabled(q, obs, unexplained), obs
    )
    q = with_symbol_rotations(q, obs)
    return q if listed is None else with_unconfirmed(q, obs, listed)


def _rewindowed(q: Posterior, obs: Observation) -> Posterior:
    """Choose the aliases anew: the first search's highest peak may have been two weaker paths.

    Doppler shifts stay about the strongest path's, unless the CFO is known.
    """
    paths, lattice = q.paths, obs.allocation.lattice
    steps = paths.frequency.detach()[..., :HORIZONTAL]
    period = 2 * math.pi / steps.new_tensor([lattice.subcarrier_stride, lattice.symbol_stride])
    start = delay_window(wrap(steps[:, :1, DELAY], float(period[DELAY])), obs)
    start = obs.window(torch.nn.functional.pad(start, (0, 1), value=math.nan), period)
    shift = -period * ((steps - start[:, None]) / period).floor().nan_to_num() * paths.active[..., None]
    if not (shift := shift * obs.spanned[:, None, :HORIZONTAL]).any():
        return q
    weight = abs2(obs.pilots).to(torch.complex128)
    along = phasor(-shift[..., DELAY, None] * obs.axes.subcarrier) @ weight
    likeness = (along * phasor(-shift[..., DOPPLER, None] * obs.axes.time)).sum(2)
    # Symbols that are unevenly spaced have no true aliases.
    alike = (likeness.abs() > ALIAS_COHERENCE * weight.real.sum((1, 2))[:, None]) | (shift[..., DOPPLER] == 0)
    shift[..., DOPPLER] *= alike
    frequency = paths.frequency + torch.nn.functional.pad(shift, (0, 2))
    gain = paths.gain * likeness.where(alike, along.sum(2)).sgn()
    return with_paths(q, obs, replace(paths, gain=gain, frequency=frequency))


def _blurs_symbols(q: Posterior, obs: Observation) -> Tensor:
    """[frame]: whether what the paths leave over could cause wrong decisions, if it all lay along them."""
    constellation = obs.allocation.constellation
    return q.noise_precision * (math.inf if constellation is None else constellation.squared_distance) < CLEAR


def _with_dense(q: Posterior, obs: Observation) -> Posterior:
    """Fit dense multipath to the pilots. Without it the first symbols could be wrong for good."""
    blind = obs.without_data()
    q = replace(q, symbols=Symbols.known(blind))
    for _ in range(DENSE_ROUNDS):
        q = with_noise(expectations.with_response(update_dense(q, blind), blind), blind)
    return replace(q, symbols=Symbols.known(obs))


def _empty(obs: Observation) -> Posterior:
    paths, one = Paths.none(obs), torch.ones_like(obs.unit)
    nothing = Response(torch.zeros_like(obs.pilots), torch.zeros_like(obs.power))
    return with_noise(
        Posterior(
            Symbols.known(obs),
            paths,
            Offsets.zero(obs),
            one,
            Beams.of(paths, obs, Aperture()),
            nothing,
            CAUTION * one,
            one == 0,
        ),
        obs,
    )


def _carried(q: Posterior, obs: Observation) -> Posterior:
    """The same paths, offsets and noise, on the elements of `obs`."""
    return expectations.carried(replace(q, caution=torch.full_like(q.caution, CAUTION)), obs)


def _aligned(obs: Observation, pilots: Observation, max_paths: int) -> SymbolGain:
    """Each symbol's timing and phase against the paths of the one symbol with the most pilots."""
    counts = obs.allocation.pilot_mask.sum(0)
    check_per_symbol(obs.allocation.pilot_mask, obs)
    single = obs.pilots_only(int(counts.argmax()))
    q = _carried(fit_jointly(_empty(single), single, max_paths).q, pilots)
    return gain_of_offsets(q.sent.conj() * q.response.matched, obs.allocation.pilot_mask, pilots)
