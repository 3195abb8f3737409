"""The Gaussian posterior of one block of a frame, given a noisy measurement of each element."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_vb.inference.diffuse.priors import Axis
from unfolded_vb.ofdm.tensors import abs2, phasor

# The most directions in delay and time together, and the prior SNR under which one is left out.
MAX_DIRECTIONS, FAINT = 160, 3e-3
# So many of the other axes' strongest modes judge the hypotheses of an axis.
JUDGING_MODES = 32


@dataclass(frozen=True)
class Filtered:
    """[subcarrier, symbol, mode], in the `modes` [antenna, mode] that the prior leaves independent."""

    mean: Tensor
    variance: Tensor
    left_out: Tensor  # the prior variance in directions that the filter does not follow
    modes: Tensor
    evidence: Tensor  # against no channel at all


def filtered(roots: Sequence[Tensor], power: Tensor, precision: Tensor, drive: Tensor) -> Filtered:
    """LMMSE under a prior of this `power` and the product of three correlations, given by their `roots`.

    Args:
        precision: [subcarrier, symbol], of each element's measurement.
        drive: [subcarrier, symbol, antenna], the measurement times its precision.
    """
    with torch.no_grad():
        spread, modes = torch.linalg.eigh(roots[2] @ roots[2].mH)
        spread = power * spread.clamp_min(0)
        (rows, along_rows), (columns, along_columns) = (
            _modes(root, torch.ones_like(root.real[:, 0])) for root in roots[:2]
        )
        strength = (along_rows[:, None] * along_columns).flatten()
        count = int((strength * spread[-1] * precision.max() > FAINT).sum().clamp(1, MAX_DIRECTIONS))
        chosen = strength.topk(count).indices
        row, column = chosen // len(along_columns), chosen % len(along_columns)
        rows, columns = rows[:, : int(row.max()) + 1], columns[:, : int(column.max()) + 1]
        pairs = precision.to(rows.dtype) @ (
            columns.conj().T[:, :, None] * columns
        )  # [column, subcarrier, column]
        snr, directions = torch.linalg.eigh((rows.mH @ (pairs[..., column] * rows[:, row]))[column, row])
        snr = snr.clamp_min(0)[:, None] * spread
        shrink = spread / (1 + snr)
        # A variance is a sum of squares, for which single precision does.
        table = rows.new_zeros(rows.shape[1], columns.shape[1], count).index_put_((row, column), directions)
        basis = rows.to(torch.complex64) @ (columns @ table).to(torch.complex64).flatten(1)
        variance = (abs2(basis).view(-1, count) @ shrink.float()).double().view(drive.shape)
        rows, columns = rows[:, row], columns[:, column]
        left_out = (1 - abs2(rows) @ abs2(columns).T).clamp_min(0)[..., None] * spread
    per_symbol = (rows.mH @ (drive @ modes.conj()).flatten(1)).unflatten(1, drive.shape[1:])
    heard = directions.mH @ (columns.mH[..., None] * per_symbol).sum(1)
    weights = columns.T[..., None] * (directions @ (heard * shrink))[:, None]
    mean = (rows @ weights.flatten(1)).view(drive.shape)
    return Filtered(mean, variance, left_out, modes, (abs2(heard) * shrink - snr.log1p()).sum())


def prior_gradient(
    correlations: Sequence[Tensor], roots: Sequence[Tensor], power: Tensor, precision: Tensor, score: Tensor
) -> Tensor:
    """Zeros [subcarrier, symbol, antenna] with the gradient of the `filtered` channel by its `correlations`.

    The roots come from eigenvectors, whose gradients are unstable. But a change δR of the prior moves the
    channel by δR times the `score` (precision times residual), less what the filter takes back of that.
    """
    push = power * torch.einsum(
        "np,pqr->nqr", correlations[0], correlations[1] @ score.detach() @ correlations[2].T
    )
    push = push - push.detach()
    back = filtered(roots, power, precision, precision[..., None] * push)
    return push - back.mean @ back.modes.T


def learnt_roots(
    axes: Sequence[Axis],
    roots: Sequence[Tensor],
    power: Tensor,
    precision: Tensor,
    channel: Tensor,
    score: Tensor,
) -> tuple[list[Tensor], list[Tensor]]:
    """Weigh each axis's hypotheses by their evidence, given the other two; return mixtures and evidence.

    That is cheap only if the precision is a product over the axes. So the measurements are restated under
    such a product: the `channel` so far, plus the `score` (precision times residual) that it leaves.
    """
    total, roots = precision.sum().clamp_min(1e-30), list(roots)
    weights = [precision.sum(1), precision.sum(0) / total, torch.ones_like(channel.real[0, 0])]
    drive = (weights[0][:, None] * weights[1])[..., None] * channel + score
    evidences = [torch.zeros_like(axis.log_prior) for axis in axes]
    for index, axis in enumerate(axes):
        if len(axis.positions) == 1:
            continue
        (first, one), (second, other) = (_modes(roots[i], weights[i]) for i in range(3) if i != index)
        strength, chosen = (one[:, None] * other).flatten().topk(min(JUDGING_MODES, len(one) * len(other)))
        seen = (first.mH @ drive.movedim(index, 0) @ second.conj()).flatten(1)[:, chosen]
        evidence = []
        for root, centres in zip(axis.roots, axis.centres, strict=True):
            vectors, own = _modes(root, weights[index])
            heard = vectors.mH @ (phasor(-centres @ axis.positions.T)[..., None] * seen)
            snr = power * own[:, None] * strength
            evidence.append((power * abs2(heard) / (1 + snr) - snr.log1p()).sum((1, 2)))
        evidences[index] = torch.stack(evidence)
        roots[index] = axis.mixture(evidences[index] + axis.log_prior)
    return roots, evidences


def _modes(root: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """The same prior in directions that are orthogonal under `weight`, and their falling energies."""
    energy, directions = torch.linalg.eigh(root.mH @ (weight[:, None] * root))
    return root @ directions.flip(1), energy.flip(0).clamp_min(0)
