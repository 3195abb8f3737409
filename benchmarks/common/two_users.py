"""The two-user PUSCH link on which NVIDIA's neural_rx is published, built from Sionna's blocks.

MCS 14 on 30 kHz subcarriers at 2.14 GHz, DMRS type 1 in two symbols, one layer a user, four uncorrelated
antennas. One user has TDL-B100 at up to 400 Hz, and the other TDL-C300 at up to 100 Hz.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.special
import torch
from sionna.phy import config, nr
from sionna.phy.channel import GenerateOFDMChannel
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.utils import complex_normal, ebnodb2no
from torch import Tensor

from unfolded_vb import Frames
from unfolded_vb.inference.model.detector import detect
from unfolded_vb.ofdm.constellation import Constellation
from unfolded_vb.ofdm.geometry import SPEED_OF_LIGHT

CARRIER, SPACING, ANTENNAS, MCS = 2.14e9, 30e3, 4, 14
# The model, its delay spread, and the highest Doppler shift.
CHANNELS = (("B100", 100e-9, 400.0), ("C300", 300e-9, 100.0))
EBNO_DB = 2.0  # near 10% block errors, where the loss against perfect CSI is taken
QAM = Constellation.named("16qam")
# The slope of the bit information is taken over this step.
STEP_DB = 0.5


@dataclass(frozen=True)
class Slots:
    """What was sent, and noise of unit variance, so that one draw serves every Eb/N0."""

    payload: Tensor  # [slot, user, bit]
    bits: Tensor  # [slot, user, subcarrier, symbol, bit], coded; 0 off the data
    symbols: Tensor  # [slot, user, subcarrier, symbol]
    channel: Tensor  # [slot, user, subcarrier, symbol, antenna]
    noise: Tensor  # [slot, subcarrier, symbol, antenna]

    def received(self, noise_variance: float) -> Tensor:
        return (self.symbols[..., None] * self.channel).sum(1) + noise_variance**0.5 * self.noise


class TwoUsers:
    """`ports` are the users' DMRS ports: 0 and 2 lie on two combs, and 0 and 1 share a CDM group."""

    def __init__(self, resource_blocks: int = 132, ports: Sequence[int] = (0, 2)) -> None:
        self.configs = [_pusch(resource_blocks, port) for port in ports]
        self.transmitter = nr.PUSCHTransmitter(self.configs)
        self.grid = self.transmitter.resource_grid
        self.data_mask = (self.transmitter.pilot_pattern.mask[:, 0] == 0).mT  # [user, subcarrier, symbol]
        self.models = [
            TDL(model, spread, CARRIER, max_speed=shift * SPEED_OF_LIGHT / CARRIER, num_rx_ant=ANTENNAS)
            for model, spread, shift in CHANNELS[: len(ports)]
        ]
        self.channels = [GenerateOFDMChannel(model, self.grid) for model in self.models]

    def noise_variance(self, ebno_db: float) -> float:
        block = self.configs[0].tb
        return float(ebnodb2no(ebno_db, QAM.bits_per_symbol, float(block.target_coderate), self.grid))

    @torch.no_grad()
    def draw(self, slots: int, seed: int) -> Slots:
        config.seed = seed
        x, payload = self.transmitter(slots)
        symbols = x[:, :, 0].mT.contiguous()
        channel = torch.stack([draw(slots)[:, 0, :, 0, 0].permute(0, 3, 2, 1) for draw in self.channels], 1)
        bits = (QAM.llr(symbols, torch.ones_like(symbols.real)) > 0) & self.data_mask[..., None]
        return Slots(payload, bits, symbols, channel, complex_normal(channel[:, 0].shape))

    def frames(self, slots: Slots, ebno_db: float) -> Frames:
        """With no array described."""
        return Frames(
            slots.received(self.noise_variance(ebno_db)),
            slots.symbols * ~self.data_mask,
            data_mask=self.data_mask,
            num_streams=len(self.configs),
            modulation="16qam",
            subcarrier_spacing=SPACING,
            carrier_frequency=CARRIER,
            symbol_duration=float(self.grid.ofdm_symbol_duration),
        )

    def ideal_llr(self, slots: Slots, ebno_db: float) -> Tensor:
        """Of exact detection with the true channel, in the shape of `Estimate.llr`."""
        noise = self.noise_variance(ebno_db)
        return self._detect(slots.received(noise), slots.channel, noise)

    def genie_llr(self, slots: Slots, ebno_db: float) -> Tensor:
        """With the true covariances, and the symbols of all other elements known. No prior can do better."""
        noise = self.noise_variance(ebno_db)
        y, symbols = slots.received(noise), slots.symbols.flatten(2)
        seen = torch.cat(
            [x[..., None] * root for x, root in zip(symbols.unbind(1), self._roots, strict=True)], 2
        )
        weights = torch.linalg.solve(seen.mH @ seen + noise * torch.eye(seen.shape[2]), seen.mH)
        rows, leverage = y.flatten(1, 2).to(seen.dtype), (seen * weights.mT).sum(2, keepdim=True).real
        unforeseen, channels = (rows - seen @ (weights @ rows)) / (1 - leverage), []
        for root, own in zip(self._roots, weights.split([x.shape[1] for x in self._roots], 1), strict=True):
            channels.append(root @ (own @ rows) - (root * own.mT).sum(2, keepdim=True) * unforeseen)
        channel = torch.stack(channels, 1).view(slots.channel.shape).to(y.dtype)
        return self._detect(y, channel, noise / (1 - float(leverage.mean())))

    def _detect(self, y: Tensor, channel: Tensor, noise: float) -> Tensor:
        channel = channel.movedim(1, 3).flatten(0, 2)
        matched = (channel.conj() @ y.flatten(0, 2)[..., None])[..., 0]
        llr = detect(matched / noise, channel.conj() @ channel.mT / noise, [QAM] * len(self.configs)).llr
        return llr.unflatten(0, y.shape[:3]).movedim(3, 1) * self.data_mask[..., None]

    def lmmse(self, slots: Slots, ebno_db: float) -> tuple[Tensor, Tensor]:
        """The estimate from the pilots of users on their own combs, and its variance, shaped as the channel.

        It filters over time and frequency at once, and knows the noise and each user's true covariance.
        """
        noise, estimates, variances = self.noise_variance(ebno_db), [], []
        y = slots.received(noise).flatten(1, 2).to(torch.complex128)
        for user, root in enumerate(self._roots):
            pilots = (slots.symbols[0, user] * ~self.data_mask[user]).flatten()
            seen = pilots[pilots != 0, None] * root[pilots != 0]
            weights = root @ torch.linalg.inv(seen.mH @ seen + noise * torch.eye(root.shape[1]))
            estimates.append(weights @ (seen.mH @ y[:, pilots != 0]))
            variances.append(noise * torch.linalg.vecdot(root, weights).real[:, None].expand(y.shape))
        shape = slots.channel.shape
        return torch.stack(estimates, 1).view(shape).cfloat(), torch.stack(variances, 1).view(shape).float()

    @cached_property
    def _roots(self) -> list[Tensor]:
        """L [element, rank] of each user's covariance L Lᴴ: its taps, and Jakes's spectrum at any speed."""
        _, subcarriers, symbols = self.data_mask.shape
        times, roots = np.arange(symbols) * float(self.grid.ofdm_symbol_duration), []
        for model, (_, _, shift) in zip(self.models, CHANNELS, strict=False):
            cycles = torch.arange(subcarriers)[:, None] * SPACING * model.delays.double()
            taps = torch.exp(-2j * math.pi * cycles) * model.mean_powers.sqrt()
            lags = (times[:, None] - times)[..., None] * np.linspace(0, shift, 64)
            values, vectors = np.linalg.eigh(scipy.special.j0(2 * math.pi * lags).mean(2))
            roots.append(
                torch.kron(
                    taps, torch.from_numpy(vectors[:, -4:] * np.abs(values[-4:]) ** 0.5 + 0j).contiguous()
                )
            )
        return roots

    def codewords(self, llr: Tensor) -> Tensor:
        """[slot, user, bit], in the order in which they were sent."""
        return llr.transpose(2, 3)[:, :, self.data_mask[0].T].flatten(2)

    def decode(self, codewords: Tensor) -> Tensor:
        """The payloads [block, bit] of LLRs [block, bit], after Sionna's default of 20 iterations."""
        return self._decoder(codewords[:, None])[0][:, 0]

    @cached_property
    def _decoder(self) -> nr.TBDecoder:
        """All users scramble alike, so that one user's decoder serves any block."""
        pusch = self.configs[0]
        sizes = pusch.tb_size, pusch.num_coded_bits, float(pusch.tb.target_coderate), QAM.bits_per_symbol
        return nr.TBDecoder(nr.TBEncoder(*sizes, n_rnti=pusch.n_rnti, n_id=pusch.carrier.n_cell_id))

    def information(self, llr: Tensor, slots: Slots) -> Tensor:
        """[slot]: bits of information a coded bit, which is 1 less the cross-entropy."""
        llr, bits = self.codewords(llr).double(), self.codewords(slots.bits).double()
        nats = torch.nn.functional.binary_cross_entropy_with_logits(llr, bits, reduction="none")
        return 1 - nats.mean((1, 2)) / math.log(2)

    def loss_db(self, llr: Tensor, slots: Slots, ebno_db: float) -> tuple[float, float]:
        """The SNR by which the bit information of `llr` trails `ideal_llr`, and its standard error."""
        ours, steps = self.information(llr, slots), STEP_DB * np.arange(-5, 2)
        ideal = [self.information(self.ideal_llr(slots, ebno_db + step), slots) for step in steps]
        curve = np.array([float(x.mean()) for x in ideal])
        slope = (curve[-2] - curve[-3]) / STEP_DB
        error = float((ours - ideal[-2]).std()) / len(ours) ** 0.5 / slope
        return -float(np.interp(float(ours.mean()), curve, steps)), error


def _pusch(resource_blocks: int, port: int) -> nr.PUSCHConfig:
    pusch = nr.PUSCHConfig()
    pusch.carrier.subcarrier_spacing = round(SPACING / 1e3)
    pusch.carrier.n_size_grid = resource_blocks
    pusch.dmrs.additional_position = 1
    pusch.dmrs.num_cdm_groups_without_data = 2
    pusch.dmrs.dmrs_port_set = [port]
    pusch.tb.mcs_index = MCS
    return pusch
