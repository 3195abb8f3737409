"""Frames whose channel is one of Sionna's uplink CDL models (3GPP TR 38.901), and its true covariances."""

from dataclasses import dataclass

import torch
from sionna.phy import config
from sionna.phy.channel import cir_to_ofdm_channel, subcarrier_frequencies
from sionna.phy.channel.tr38901 import CDL, Antenna, AntennaArray
from torch import Tensor

from unfolded_vb.interop.sionna_layout import SionnaLayout
from unfolded_vb.ofdm.constellation import Constellation
from unfolded_vb.ofdm.frames import Frames
from unfolded_vb.simulation.scenario import Scenario

# The covariances come from draws that no frame shares.
COVARIANCE_SEED = 2**40
COVARIANCE_DRAWS, DRAWS_AT_ONCE = 512, 32


@dataclass(frozen=True)
class CdlChannel:
    """A CDL model between one antenna and the array of `scenario`, which also sets grid, pilots and data.

    Every frame's channel has unit mean power. There is no timing offset and no CFO.
    """

    model: str = "C"
    delay_spread: float = 30e-9
    speed: float = 3.0
    scenario: Scenario = Scenario()  # noqa: RUF009 (it is frozen)
    pattern: str = "omni"  # of the array's elements, or "38.901"

    def frames(self, snr_db: float, count: int = 1, seed: int = 0) -> tuple[Frames, Tensor]:
        """Frames and their true channel [frame, subcarrier, symbol, antenna]. SNRs share all draws."""
        cdl, layout = self._link()
        config.seed = seed
        channel = layout.channel(cir_to_ofdm_channel(self._frequencies(), *self._draw(cdl, count), True))
        generator = torch.Generator().manual_seed(seed + 1)
        points = Constellation.named(self.scenario.modulation).points.to(channel.dtype)
        data = points[torch.randint(len(points), channel.shape[:3], generator=generator)]
        symbols = torch.where(self.scenario.pilot_mask, self._pilots(), data)
        noise = torch.randn(channel.shape, dtype=channel.dtype, generator=generator)
        y = symbols[..., None] * channel + 10 ** (-snr_db / 20) * noise
        return layout.frames(layout.sionna_grid(y)), channel

    def covariances(self) -> tuple[Tensor, Tensor, Tensor]:
        """E[h hᴴ] over symbols, subcarriers and antennas (in Sionna's order), in complex128."""
        cdl, _ = self._link()
        config.seed = COVARIANCE_SEED
        draws = [self._draw(cdl, DRAWS_AT_ONCE) for _ in range(COVARIANCE_DRAWS // DRAWS_AT_ONCE)]
        # A model's delays are fixed, so all three follow from the taps [draw, antenna, tap, symbol].
        taps = torch.cat([a[:, 0, :, 0, 0] for a, _ in draws]).to(torch.complex128)
        delays = draws[0][1][0, 0, 0].double()
        response = torch.exp(-2j * torch.pi * self._frequencies().double()[:, None] * delays)
        mixed = (response.mH @ response / len(response)) @ taps
        power = (taps.conj() * mixed).real.sum(2).mean((1, 2)).view(-1, 1, 1, 1)
        taps, mixed = taps / power.sqrt(), mixed / power.sqrt()
        time = torch.einsum("dmpk,dmpl->kl", mixed, taps.conj())
        space = torch.einsum("dmpk,dnpk->mn", mixed, taps.conj())
        frequency = response @ torch.einsum("dmpk,dmqk->pq", taps, taps.conj()) @ response.mH
        time, frequency, space = (c / c.diagonal().real.mean() for c in (time, frequency, space))
        return time, frequency, space

    def _pilots(self) -> Tensor:
        mask = self.scenario.pilot_mask
        index = torch.randint(4, mask.shape, generator=torch.Generator().manual_seed(0))
        return Constellation.named("qpsk").points[index].to(torch.complex64) * mask

    def _frequencies(self) -> Tensor:
        return subcarrier_frequencies(self.scenario.num_subcarriers, self.scenario.subcarrier_spacing)

    def _draw(self, cdl: CDL, count: int) -> tuple[Tensor, Tensor]:
        return cdl(count, self.scenario.num_symbols, 1 / self.scenario.geometry.symbol_duration)

    def _link(self) -> tuple[CDL, SionnaLayout]:
        geometry = self.scenario.geometry
        carrier, (columns, rows) = geometry.carrier_frequency, geometry.array_shape
        blank = Frames(
            torch.zeros(*self.scenario.pilot_mask.shape, geometry.num_antennas, dtype=torch.complex64),
            self._pilots(),
            modulation=self.scenario.modulation,
            subcarrier_spacing=geometry.subcarrier_spacing,
            carrier_frequency=carrier,
            symbol_times=geometry.symbol_times,
            array_shape=geometry.array_shape,
            antenna_spacing=geometry.antenna_spacing,
        )
        across, up = (step / geometry.wavelength for step in geometry.antenna_spacing)
        cdl = CDL(
            self.model,
            self.delay_spread,
            carrier,
            ut_array=Antenna("single", "V", "omni", carrier),
            bs_array=AntennaArray(rows, columns, "single", "V", self.pattern, carrier, up, across),
            direction="uplink",
            min_speed=self.speed,
            max_speed=self.speed,
        )
        return cdl, SionnaLayout.of(blank)
