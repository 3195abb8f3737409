"""One search of the residual between layers, and what comes of it: factors, paths or dense multipath."""

from dataclasses import replace
from functools import partial

from torch import Tensor

from unfolded_vb.inference.factors.dense import Dense, update_dense, with_dense_enabled
from unfolded_vb.inference.factors.symbol_gain import SymbolGain
from unfolded_vb.inference.factors.symbols import update_symbols
from unfolded_vb.inference.model.expectations import with_response
from unfolded_vb.inference.model.observation import Observation
from unfolded_vb.inference.model.posterior import Posterior, on_frames
from unfolded_vb.inference.search.focus import focused
from unfolded_vb.inference.search.peaks import find_paths
from unfolded_vb.inference.search.pilot_fit import settle
from unfolded_vb.inference.search.revision import RICH, add_paths, lasting
from unfolded_vb.inference.search.rule import STATIC, among, competing_factors, credible, enable, search
from unfolded_vb.ofdm.geometry import DOPPLER


def extend(
    q: Posterior, obs: Observation, max_paths: int, stuck: Tensor, mean_field: Tensor, leading: Tensor
) -> Posterior:
    """Explain what stands out of the residual by the radio, or else by paths, or else by the dense term.

    Args:
        stuck: [frame], those that have lost as many paths as their last search gave them.
        mean_field: those whose symbols come from these paths alone.
        leading: those in which no rival is ahead.
    """
    # Under older symbols, the layer's own step would come back as false paths.
    current, findings, whitened = search(on_frames(mean_field, update_symbols, q, obs), obs)
    current, merged = focused(current, obs, findings, settle)
    if merged.any():
        current, findings, _ = search(current, obs)
    # Only a symbol gain can hide from the search, at Doppler shifts beyond its reach.
    allowed = (findings.significant.any(1) | findings.diffuse)[:, None] | among(obs, SymbolGain)
    # Where the start saw an excess that no fixed gain explained, the data shows only more of its rays.
    allowed = allowed & ~(q.diffuse[:, None] & among(obs, *STATIC))
    winners = competing_factors(current, obs, findings, allowed)
    q = on_frames(whitened | merged, lambda *_: current[whitened | merged], q, obs)
    by_paths = ~winners.any(1)
    crowded = (q.paths.active.sum(1) + findings.distinct.sum(1)) >= min(RICH, max_paths)
    wants_dense = leading & by_paths & findings.diffuse & (crowded | stuck | ~findings.distinct.any(1))
    q = add_paths(
        q, obs, findings, credible(q, findings) & lasting(findings, obs) & by_paths[:, None], max_paths
    )
    q = enable(q, obs, winners)
    cluttered = q.factors.enabled(Dense, obs) & obs.spanned[:, DOPPLER] & (q.paths.active.sum(1) < max_paths)
    q = on_frames(cluttered, partial(_with_movers, max_paths=max_paths), q, obs)
    return with_dense_enabled(q, obs, wants_dense)


def _with_movers(q: Posterior, obs: Observation, max_paths: int) -> Posterior:
    """The dense term's spectrum over time adapts to a weak target, so the target is sought in the term."""
    findings = find_paths(replace(q, factors=q.factors.excluding(Dense)), obs, in_clutter=True)
    wanted = findings.distinct & lasting(findings, obs)
    q = add_paths(q, obs, findings, wanted, max_paths)
    return on_frames(wanted.any(1), lambda q, obs: with_response(update_dense(q, obs), obs), q, obs)
