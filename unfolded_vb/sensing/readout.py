"""Assemble an Estimate from fitted paths and a channel: the last step of every receiver."""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.ofdm.geometry import Geometry
from unfolded_vb.ofdm.lattice import Lattice
from unfolded_vb.ofdm.tensors import Batched, abs2, squared_norm
from unfolded_vb.sensing.doubts import check_data
from unfolded_vb.sensing.estimate import Estimate
from unfolded_vb.sensing.path_table import no_paths, path_table
from unfolded_vb.sensing.paths import FittedPaths


@dataclass(frozen=True)
class Combined(Batched):
    """The grid after matched filtering, [frame, subcarrier, symbol], all over the noise variance."""

    matched: Tensor  # ĥᴴy
    energy: Tensor  # ⟨‖h‖²⟩
    received: Tensor  # ‖y‖²

    @classmethod
    def of(cls, y: Tensor, channel: Tensor, noise_variance: Tensor) -> "Combined":
        """Combine `y` with a channel that is taken to be exact."""
        scale = (
            torch.where(noise_variance > 0, noise_variance.rsqrt(), 0.0).to(y.real.dtype).view(-1, 1, 1, 1)
        )
        y, channel = y * scale, channel * scale
        return cls(torch.linalg.vecdot(channel, y), squared_norm(channel), squared_norm(y))


def read_out(
    frames: Frames,
    paths: FittedPaths | None,
    channel: Tensor,
    noise_variance: Tensor,
    *,
    fitted_to: Tensor,
    channel_variance: Tensor | None = None,
    combined: Combined | None = None,
    across: Tensor | None = None,
    array: Geometry | None = None,
) -> Estimate:
    """Detect the data, split the offsets from the paths, and locate the scatterers.

    Args:
        paths: None leaves the path axis empty.
        channel: [frame, subcarrier, symbol, antenna], in the units of y.
        noise_variance: [frame], float64.
        fitted_to: [frame, subcarrier, symbol], the elements from which the paths were estimated.
        channel_variance: [frame, subcarrier, symbol]; by default that of three complex parameters a path.
        combined: the matched-filter output, from a receiver that already has it.
        across: see `check_data`.
        array: the geometry in which the `paths` were fitted, if it is not that of the frames.
    """
    combined = combined or Combined.of(frames.y, channel, noise_variance)
    check = check_data(frames, channel, combined.matched, combined.energy, across)
    wider = check.widening(combined.energy, frames.data_mask)
    symbols, llr = detect(
        frames, Combined(combined.matched / wider, combined.energy / wider, combined.received)
    )
    received = combined.received.sum((1, 2)).double()
    fitted = (2 * (symbols.conj() * combined.matched).real - abs2(symbols) * combined.energy).sum((1, 2))
    if channel_variance is None:
        assert paths is not None
        samples = fitted_to.sum((1, 2)).clamp_min(1) * frames.geometry.num_antennas
        per_frame = 3 * paths.active.sum(1) * noise_variance / samples
        channel_variance = per_frame[:, None, None].expand(symbols.shape)

    table = no_paths(frames) if paths is None else path_table(frames, paths, fitted_to, array)
    masks = fitted_to[:1] if (fitted_to == fitted_to[:1]).all() else fitted_to
    aliased = (
        torch.tensor([_aliased(mask) for mask in masks], device=received.device)
        .expand(len(frames), -1)
        .clone()
    )
    return Estimate(
        channel=channel,
        channel_variance=channel_variance,
        symbols=symbols,
        llr=llr,
        noise_variance=noise_variance,
        explained=(fitted / received.clamp_min(1e-300)).clamp(0, 1).detach(),
        empty=received == 0,
        delay_aliased=aliased[:, 0],
        doppler_aliased=aliased[:, 1],
        ici_limited=_leakage_dominates(frames, channel, noise_variance, table["cfo"]),
        interference=check.other_signal,
        data_doubtful=check.doubtful,
        **table,
    )


@torch.no_grad()
def _leakage_dominates(frames: Frames, channel: Tensor, noise_variance: Tensor, cfo: Tensor) -> Tensor:
    """Whether the leakage that this `cfo` causes outweighs the noise, and the pilots' errors bear that out.

    Leakage lies along the channel, so it competes with the white noise that is left after combining. One part
    in M of it may have been taken for that noise.
    """
    antennas, rows = frames.geometry.num_antennas, frames.pilot_mask.any(2).any(0)
    combined, pilots = (
        Combined.of(frames.y[:, rows], channel[:, rows], noise_variance),
        frames.pilots[:, rows],
    )
    along = abs2(combined.matched - pilots * combined.energy) / combined.energy.clamp_min(1e-30)
    snr, seen = (
        (x * (pilots != 0)).sum((1, 2)) / (pilots != 0).sum((1, 2)).clamp_min(1)
        for x in (combined.energy, along)
    )
    leakage = snr * (1 - torch.sinc(cfo / frames.geometry.subcarrier_spacing).square())
    expected = 1 + (leakage * (1 - 1 / antennas)).clamp_max(1)
    return (leakage * (1 + 1 / antennas) > 1) & (seen > 0.7 * expected) & frames.data_mask.any(2).any(1)


def detect(frames: Frames, combined: Combined) -> tuple[Tensor, Tensor]:
    """Hard decisions, with the pilot at a pilot, and LLRs that are 0 off the data."""
    if frames.constellation is None:
        return frames.pilots.clone(), combined.energy.new_zeros(*frames.pilots.shape, 0)
    decisions = frames.constellation.decide(
        combined.matched.detach(), combined.energy.detach(), frames.prior_llr
    )
    llr = frames.constellation.llr(combined.matched, combined.energy, frames.prior_llr)
    return torch.where(frames.data_mask, decisions, frames.pilots), llr * frames.data_mask[..., None]


def _aliased(mask: Tensor) -> tuple[bool, bool]:
    lattice = Lattice.of(mask)
    return lattice.subcarrier_stride > 1, lattice.symbol_stride > 1
