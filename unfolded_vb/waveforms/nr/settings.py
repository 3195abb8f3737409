"""The settings of a carrier and of its grants, under FAPI's or 3GPP's names."""

import re
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from functools import lru_cache
from typing import Any

from unfolded_vb.errors import InputError
from unfolded_vb.io.yaml_file import unquoted

SYMBOLS, MAX_PRB = 14, 275
SWITCH = {"enabled": True, "disabled": False}
# The bits of FAPI's pduBitmap.
HAS_DATA, HAS_UCI, HAS_PTRS = 1, 2, 4
# In Hz, by that number, by kHz, by RRC's word and by FAPI's numerology.
SPACINGS = {
    name: 15e3 * 2**mu for mu in range(4) for name in (15000 * 2**mu, 15 * 2**mu, f"kHz{15 * 2**mu}", mu)
}

# Each setting's other names. Case, hyphens and underscores do not count, so rb_start is FAPI's rbStart.
CARRIER = {
    "carrier_frequency": "",
    "grid_size": "n_size_grid carrierBandwidth",
    "grid_start": "n_start_grid offsetToCarrier",
    "first_sample": "",
    "first_slot": "",
    "first_sfn": "",
    "phase_compensation": "",
}
GRANT = {
    "subcarrier_spacing": "scs",
    "capture": "",
    "sfn": "",
    "slot": "slot_number",
    "rnti": "n_rnti",
    "cell_id": "n_cell_id physCellId phyCellId",
    "bwp_start": "n_start_bwp",
    "bwp_size": "n_size_bwp",
    "rb_start": "",
    "rb_size": "",
    "rb_bitmap": "",
    "start_symbol": "StartSymbolIndex",
    "num_symbols": "NrOfSymbols",
    "start_symbol_and_length": "sliv",
    "num_layers": "nrOfLayers",
    "mcs_index": "mcs",
    "mcs_table": "",
    "tp_pi2_bpsk": "",
    "qam_mod_order": "",
    "target_code_rate": "",
    "tb_size": "",
    "x_overhead": "",
    "rv": "rvIndex",
    "ldpc_base_graph": "",
    "tb_size_lbrm_bytes": "",
    "new_data": "newDataIndicator",
    "num_cb": "",
    "data_scrambling_id": "dataScramblingIdentityPUSCH nIdPusch",
    "mapping_type": "",
    "dmrs_type_a_position": "",
    "dmrs_additional_position": "",
    "dmrs_length": "",
    "dmrs_symbols": "ulDmrsSymbPos",
    "dmrs_type": "",
    "dmrs_config_type": "",
    "dmrs_ports": "",
    "cdm_groups_without_data": "numDmrsCdmGrpsNoData",
    "dmrs_scrambling_id": "ulDmrsScramblingId puschDmrsScramblingId",
    "scid": "n_scid",
    "transform_precoding": "transformPrecoder",
    "pusch_identity": "nPUSCH-Identity puschDmrsIdentity",
    "group_hopping": "",
    "sequence_hopping": "",
    "group_or_sequence_hopping": "",
    "low_papr_dmrs": "",
    "low_papr_group_number": "",
    "low_papr_sequence_number": "",
    "frequency_hopping": "intraSlotFrequencyHopping",
    "second_hop_prb": "puschSecondHopPRB",
    "frequency_hopping_offset": "",
    "l_ptrs": "",
    "k_ptrs": "",
    "ptrs_time_density": "",
    "ptrs_freq_density": "",
    "ptrs_re_offset": "",
    "resource_element_offset": "",
    "ptrs_subcarrier": "",
    "ptrs_dmrs_port": "",
    "num_ptrs_ports": "",
    "ptrs_boost_db": "",
    "ul_ptrs_power": "",
    "harq_ack_bit_length": "",
    "csi_part1_bit_length": "",
    "csi_part2_bit_length": "",
    "flag_csi_part2": "flagsCsiPart2",
    "alpha_scaling": "",
    "beta_offset_harq_ack": "",
    "beta_offset_csi1": "",
    "beta_offset_csi2": "",
    "pdu_bitmap": "",
    "resource_alloc": "",
    "vrb_to_prb_mapping": "",
    "cyclic_prefix": "",
    "uplink_frequency_shift_7p5khz": "",
}
# FAPI's fields that change nothing in what one slot holds, or that only detail what another one reports.
UNUSED = """
    handle harqProcessID txDirectCurrentLocation puschTransType deltaBwp0StartFromActiveBwp initialUlBwpSize
    PTRSPortIndex cbPresentAndPosition ulPtrsSampleDensity ulPtrsTimeDensityTransformPrecoding numPart2s
    puschDmrsScramblingIdComplement cbCrcStatusRequest srsTxPorts ulTpmiIndex numUlSpatialStreamsPorts
    trpScheme numPRGs prgSize digBFInterface digBFInterfaces beamIdx
"""


@lru_cache(1024)
def plain(name: str) -> str:
    return re.sub(r"[-_\s]", "", name).lower()


NAMES = {plain(name): key for key, others in (CARRIER | GRANT).items() for name in (key, *others.split())}
UNUSED_NAMES = frozenset(map(plain, UNUSED.split()))


def nearest(name: str, allowed: Mapping[str, str], likeness: float = 0.6) -> str | None:
    """The setting whose name is most like this one."""
    close = get_close_matches(plain(name)[:100], [x for x in NAMES if NAMES[x] in allowed], 1, likeness)
    return NAMES[close[0]] if close else None


def named(given: Mapping[Any, Any], allowed: Mapping[str, str]) -> dict[str, Any]:
    """`given` under the settings' first names."""
    settings = {}
    for name, written in given.items():
        key, value = NAMES.get(plain(str(name)), ""), unquoted(written)
        if plain(str(name)) in UNUSED_NAMES:
            continue
        if key not in allowed:
            advice = f"Did you mean {x}?" if (x := nearest(str(name), allowed)) else "See docs/formats.md"
            raise InputError(f"{name}: not a setting that can stand here. {advice}")
        if key == "ptrs_re_offset" and name != key and not isinstance(value, str):  # FAPI's PTRSReOffset
            key = "ptrs_subcarrier"
        if key in settings:
            raise InputError(f"{name}: expected once, but {key} is given under two names")
        settings[key] = value
    return settings


class Settings(dict[str, Any]):
    """Values under their first names, checked as they are taken."""

    def whole(self, key: str, choices: Sequence[int], default: int | None = None) -> int:
        """Without a `default` it is required. RRC's words count as their numbers: pos2, type1, len2, xOh6."""
        value = self.get(key, default)
        if isinstance(value, str) and (
            word := re.fullmatch(r"(?:pos|type|len|xoh|n)(\d{1,9})", plain(value))
        ):
            value = int(word[1])
        if isinstance(value, float) and value.is_integer():
            value = int(value)
        if isinstance(value, bool) or not isinstance(value, int) or value not in choices:
            span = f"{choices[0]} to {choices[-1]}" if len(choices) > 4 else " or ".join(map(str, choices))
            raise InputError(
                f"{key}: expected {span}, " + ("but it is missing" if value is None else f"got {value!r:.80}")
            )
        return int(value)

    def optional(self, key: str, choices: Sequence[int]) -> int | None:
        return self.whole(key, choices) if key in self else None

    def identity(self, key: str, count: int) -> int:
        """A scrambling identity, for which the cell's stands in."""
        if key not in self and "cell_id" not in self:
            raise InputError(f"{key}: missing; expected it, or the cell_id that stands in for it")
        return self.whole(key, range(count)) if key in self else self.whole("cell_id", range(1008))

    def flagged(self, bit: int, default: bool) -> bool:
        """Whether FAPI's pduBitmap has this `bit`."""
        return bool(self.whole("pdu_bitmap", range(2**16), bit * default) & bit)

    def choice(self, key: str, meanings: Mapping[Any, Any], default: Any) -> Any:
        """The meaning of a word or a number. Truth values count as "enabled" and "disabled"."""
        if key not in self:
            return default
        value = self[key]
        value = ("disabled", "enabled")[value] if isinstance(value, bool) else value
        for option, meaning in meanings.items():
            if value == option or plain(str(value)) == plain(str(option)):
                return meaning
        raise InputError(f"{key}: expected one of {', '.join(map(str, meanings))}, got {self[key]!r:.80}")

    def members(self, key: str, count: int) -> tuple[int, ...] | None:
        """Numbers below `count`, from a list or from a bitmap."""
        if key not in self:
            return None
        if not isinstance(self[key], list):
            bitmap = self.whole(key, range(2**count))
            return tuple(bit for bit in range(count) if bitmap >> bit & 1)
        values = tuple(Settings({key: value}).whole(key, range(count)) for value in self[key])
        if not values or len(set(values)) < len(values):
            raise InputError(f"{key}: expected different numbers, got {self[key]}")
        return values

    def number(self, key: str, low: float, high: float, default: float) -> float:
        value = self.get(key, default)
        if isinstance(value, bool) or not isinstance(value, int | float) or not low <= value <= high:
            raise InputError(f"{key}: expected a number from {low:g} to {high:g}, got {value!r}")
        return float(value)
