"""LLRs of slots with transform precoding, whose subcarriers hold no constellation points."""

from collections.abc import Sequence

import torch
from torch import Tensor

from unfolded_vb.ofdm.constellation import Constellation
from unfolded_vb.ofdm.frames import pi_2_turn
from unfolded_vb.ofdm.modulations import PI_2_BPSK
from unfolded_vb.ofdm.tensors import pad_to

# The least share of a symbol's power that is taken as error, which keeps LLRs finite without noise.
LEAST_ERROR = 1e-7


def despread_llr(
    y: Tensor,
    channel: Tensor,
    noise: Tensor,
    data: Tensor,
    modulations: Sequence[str],
    precoded: Sequence[bool],
) -> Tensor:
    """[stream, subcarrier, symbol, bit], by a linear MMSE equaliser and each precoded stream's inverse DFT.

    Such a stream's i-th subcarrier then holds the LLRs of the i-th point in that symbol.

    Args:
        y: [subcarrier, symbol, antenna].
        channel: [stream, subcarrier, symbol, antenna].
        noise: [subcarrier, symbol], the variance of the noise and of the channel's error.
        data: [stream, subcarrier, symbol].
    """
    scale = torch.where(noise > 0, noise.double().rsqrt(), 0)[..., None]
    rows = (channel * scale * data[..., None]).permute(1, 2, 0, 3).conj()
    covariance = torch.linalg.inv(rows @ rows.mH + torch.eye(len(channel)))
    means = (covariance @ rows @ (y * scale)[..., None])[..., 0].permute(2, 0, 1).contiguous()
    errors = covariance.diagonal(dim1=2, dim2=3).real.permute(2, 0, 1).clamp(LEAST_ERROR, 1)
    llr = []
    for mean, error, mask, modulation, spread in zip(means, errors, data, modulations, precoded, strict=True):
        for symbol in mask.any(0).nonzero()[:, 0] if spread else ():
            own = mask[:, symbol]
            mean[own, symbol] = torch.fft.ifft(mean[own, symbol], norm="ortho")
            error[own, symbol] = error[own, symbol].mean()
        if modulation == PI_2_BPSK:
            mean = mean * pi_2_turn(mask, mean.dtype).conj()
        llr.append(Constellation.named(modulation).llr(mean / error, 1 / error - 1) * mask[..., None])
    return torch.stack([pad_to(x, max(x.shape[-1] for x in llr), 0, -1) for x in llr]).float()
