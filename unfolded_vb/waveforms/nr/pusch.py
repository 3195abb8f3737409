"""NR PUSCH: a frame for each grant, or for each group that shares elements, with a stream a layer."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_vb.errors import InputError
from unfolded_vb.io.recordings.recording import Recording
from unfolded_vb.io.source import Batch, Decoded, Source
from unfolded_vb.ofdm.frame_checks import MAX_STREAMS
from unfolded_vb.ofdm.tensors import pad_to
from unfolded_vb.sensing.estimate import Estimate
from unfolded_vb.waveforms.baseband import DAMAGED
from unfolded_vb.waveforms.nr import transport
from unfolded_vb.waveforms.nr.carrier import Carrier, Slot
from unfolded_vb.waveforms.nr.despreading import Despreader
from unfolded_vb.waveforms.nr.grant import Grant
from unfolded_vb.waveforms.nr.leakage import without_leakage
from unfolded_vb.waveforms.nr.numerology import symbol_starts
from unfolded_vb.waveforms.nr.resources import resources
from unfolded_vb.waveforms.nr.sampled_slots import SampledSlots
from unfolded_vb.waveforms.nr.schedule import Entry, overlapping
from unfolded_vb.waveforms.nr.settings import CARRIER, GRANT, Settings, named
from unfolded_vb.waveforms.nr.tables import Table, file_table

# Noise makes neighbouring pilots agree by this many standard deviations once in 8,000 grants.
DMRS_SHOWS = 3.0


def waveform(settings: dict[str, Any], folder: Path) -> Callable[[Recording], Source]:
    """The settings are those of docs/formats.md. `grants` is a list of more, or the file of a table."""
    rows = settings.get("grants")
    table = Table(rows) if isinstance(rows, list) and all(isinstance(x, dict) for x in rows) else None
    if isinstance(rows, str):
        table = file_table(folder / os.path.expanduser(rows))
    if "grants" in settings and not (table and table.rows):
        raise InputError(
            "grants: expected a list with the settings of each grant, or a file with a row for each"
        )
    shared = named({key: x for key, x in settings.items() if key != "grants"}, CARRIER | GRANT)
    return partial(_source, Settings(shared), table)


@dataclass(frozen=True)
class Decoder:
    """Decodes the grants of one frame. Each of a user's layers reports that user's block."""

    grants: Sequence[Grant]
    data: Tensor  # [stream, subcarrier, symbol], on all symbols of the slot
    symbols: slice  # those of the frame
    y: Tensor | None  # [subcarrier, symbol, antenna], if the receiver sees only the pilots

    def __call__(self, estimate: Estimate) -> Decoded:
        def by_stream(values: Tensor) -> Tensor:
            return values[0] if estimate.num_streams else values

        users = [grant for grant in self.grants for _ in range(grant.num_layers)]
        llr, despreader = by_stream(estimate.llr), None
        if self.y is not None:
            channel, variance = by_stream(estimate.channel), by_stream(estimate.channel_variance)
            y, data = self.y.to(channel.device), self.data[..., self.symbols].to(channel.device)
            noise = estimate.noise_variance
            despreader = Despreader(y, channel, variance, noise, data, users, self.symbols.start)
        results: list[tuple[bool, bytes]] = []
        chosen = []
        for grant in self.grants:
            streams = range(len(results), len(results) + grant.num_layers)
            rivals = despreader.llrs(streams) if despreader else [llr[streams.start : streams.stop]]
            layers, passed, payload = self._first_to_pass(grant, rivals, self.data[streams.start])
            results += [(passed, payload)] * grant.num_layers
            chosen.append(layers)
        llr = torch.cat([pad_to(x, max(x.shape[-1] for x in chosen), 0, -1) for x in chosen])
        crc_ok, payloads = torch.tensor([x for x, _ in results], device=llr.device), [x for _, x in results]
        return Decoded(
            *((crc_ok[None], payloads, llr[None]) if estimate.num_streams else (crc_ok, payloads, llr))
        )

    def _first_to_pass(
        self, grant: Grant, rivals: Iterable[Tensor], data: Tensor
    ) -> tuple[Tensor, bool, bytes]:
        """The first of the rival LLRs whose CRC holds, or else the first of all, with its CRC and payload."""
        failed = []
        for llr in rivals:
            layers = llr[..., : grant.bits_per_symbol].cpu().permute(2, 1, 0, 3)
            passed, payload = transport.decode(grant, layers[data[:, self.symbols].T].flatten(), data.numpy())
            if passed or grant.segments is None:
                return llr, passed, payload
            failed.append((llr, passed, payload))
        return failed[0]


def _source(settings: Settings, table: Table | None, recording: Recording) -> Source:
    carrier = Carrier(recording, settings, table)
    streams = any(
        sum(x.grant.num_layers for x in group) > 1
        for slot in carrier.schedule()
        for group in overlapping(slot.entries, slot.number)
    )
    batches = _batches(recording, carrier, streams)
    return Source(batches, len(carrier.slots), "slots", recording.doubts, interleaved=True)


def _batches(recording: Recording, carrier: Carrier, streams: bool) -> Iterator[Batch]:
    found = heard = False
    for slot in carrier.schedule():
        grid = carrier.slots.grid(slot.index)
        for group in overlapping(slot.entries, slot.number):
            if batch := _batch(recording, carrier, grid, group, slot, streams):
                found, heard = True, heard or _shows_dmrs(batch)
                yield batch
    if not found:
        raise carrier.remarks.error()
    carrier.remarks.report(recording.doubt)
    if isinstance(carrier.slots, SampledSlots) and carrier.slots.baseband.damaged:
        recording.doubt(DAMAGED)
    if not heard:
        recording.doubt(
            "no grant shows its DMRS. Check the slot number, dmrs_scrambling_id, the DMRS's symbols and the "
            "resource blocks; with samples also first_sample, grid_size and the sample rate"
        )


def _batch(
    recording: Recording, carrier: Carrier, grid: np.ndarray, group: list[Entry], slot: Slot, streams: bool
) -> Batch | None:
    """None, with a remark, for a `group` whose users cannot be told apart."""
    grants, numbers = [entry.grant for entry in group], [entry.row for entry in group]
    user = [index for index, grant in enumerate(grants) for _ in range(grant.num_layers)]
    if len(user) > MAX_STREAMS:
        carrier.remarks.leave_out(numbers, f"expected at most {MAX_STREAMS} layers on shared resource blocks")
        return None
    firsts = [(first, grant.blocks[-1] + 1) for grant in grants for _, first in grant.hops(slot.number)]
    blocks = range(min(firsts)[0], max(map(sum, firsts)))
    symbols = slice(min(x.symbols.start for x in grants), max(x.symbols.stop for x in grants))
    rows = slice(12 * (blocks.start - carrier.grid_start), 12 * (blocks.stop - carrier.grid_start))
    parts = [resources(grant, slot.number, blocks) for grant in grants]
    pilots = np.concatenate([x.pilots for x in parts])[..., symbols]
    slot_data = np.stack([parts[index].data for index in user])
    if len({x.tobytes() for x in pilots + 0}) < len(pilots):  # adding 0 turns −0 into 0
        carrier.remarks.leave_out(
            numbers, "expected other DMRS ports or identities on shared resource blocks"
        )
        return None

    y, data, starts = (
        grid[None, rows, symbols],
        slot_data[..., symbols],
        symbol_starts(carrier.spacing, slot.number),
    )
    if len(user) == 1 and grants[0].precoded:
        y = without_leakage(y[0], pilots[0], data[0])[None]
    centre = (rows.start + rows.stop - 1 - len(grid)) / 2 * carrier.spacing
    keys = {
        "subcarrier_spacing": carrier.spacing,
        "carrier_frequency": carrier.slots.frequency(slot.index) + centre,
    }
    modulations = [grants[index].modulation for index in user]
    frames = recording.frames(
        y,
        pilots if streams else pilots[0],
        data_mask=data if streams else data[0],
        modulation=modulations if streams else modulations[0],
        symbol_times=starts[symbols],
        frame_times=[slot.time + starts[symbols][0] - starts[0]],
        **keys | ({"num_streams": len(user), "transmitter": user} if streams else {}),
    )
    # The receiver takes each data element for a point of the constellation, which these are not.
    pilots_only = any(grant.precoded or grant.unknown_pilots for grant in grants)
    decoder = Decoder(grants, torch.from_numpy(slot_data), symbols, frames.y[0] if pilots_only else None)
    facts = {
        "grant": [numbers[index] for index in user],
        "rnti": [grants[index].rnti for index in user],
        "slot": [slot.number] * len(user),
        "bits_per_symbol": [grants[index].bits_per_symbol for index in user],
    }
    columns = {key: np.array([x] if streams else x) for key, x in facts.items()}
    return Batch(frames.without_data() if pilots_only else frames, slot.place + 1, columns, decoder)


def _shows_dmrs(batch: Batch) -> bool:
    """Whether the first stream's pilots see a channel that is alike from one cover code to the next."""
    frames = batch.frames.stream(0)
    mask = frames.pilot_mask[0].T
    seen = (frames.y[0] * frames.pilots[0, ..., None].conj()).transpose(0, 1)[mask]
    steps = (seen[2:] * seen[:-2].conj()).sum(1)
    return bool(steps.sum().abs() > DMRS_SHOWS * steps.norm()) or len(steps) <= 2 * DMRS_SHOWS**2
