"""One user's grant, with all that its settings leave open worked out."""

from dataclasses import dataclass
from functools import cache
from typing import Any

from unfolded_vb.errors import InputError
from unfolded_vb.io.extras import require
from unfolded_vb.ofdm.modulations import NR_MODULATIONS, PI_2_BPSK
from unfolded_vb.waveforms.nr.settings import Settings

SYMBOLS, MAX_PRB = 14, 275
SWITCH = {"enabled": True, "disabled": False}
# Sionna's number for each table, by RRC's name and by FAPI's number.
MCS_TABLES = {"qam64": 1, "qam256": 2, "qam64LowSE": 3, 0: 1, 1: 2, 2: 3, 3: 1, 4: 3}
# The bits of FAPI's pduBitmap.
HAS_UCI, HAS_PTRS = 2, 4
# TS 38.214, 6.1.4.2, counts no more elements of a resource block towards the transport block's size.
MAX_ELEMENTS = 156


@dataclass(frozen=True)
class Dmrs:
    symbols: tuple[int, ...]  # in the slot
    type: int
    ports: tuple[int, ...]  # one for each layer
    empty_groups: int  # CDM groups without data
    identity: int
    scid: int
    # With transform precoding: which of "group" and "sequence" hops, or the group and number themselves.
    low_papr: str | tuple[int, int]


@dataclass(frozen=True)
class Ptrs:
    symbol_step: int
    block_step: int
    offset: int
    layer: int
    amplitude: float


@dataclass(frozen=True)
class Grant:
    rnti: int
    scrambling_id: int
    symbols: range
    first_blocks: tuple[int, int]  # common resource blocks, of the first and the second hop
    num_blocks: int
    hopping: str | None  # "intra" or "inter"
    precoded: bool  # by a DFT
    bits_per_symbol: int
    code_rate: float
    size: int  # of the transport block, in bits
    rv: int
    dmrs: Dmrs
    ptrs: Ptrs | None

    @property
    def modulation(self) -> str:
        return PI_2_BPSK if self.bits_per_symbol == 1 else NR_MODULATIONS[self.bits_per_symbol]

    @property
    def num_layers(self) -> int:
        return len(self.dmrs.ports)

    def hops(self, slot: int) -> list[tuple[range, int]]:
        """The symbols and the first resource block of each hop (TS 38.214, 6.3.1)."""
        if self.hopping == "intra":
            return list(zip(_halves(self.symbols), self.first_blocks, strict=True))
        return [(self.symbols, self.first_blocks[slot % 2])]

    @classmethod
    def of(cls, given: Settings, grid_start: int) -> "Grant":
        _refuse_unsupported(given)
        # FAPI's TransformPrecoding is 0 where it is enabled.
        precoded = given.choice("transform_precoding", SWITCH | {0: True, 1: False}, False)
        modes = {"intraSlot": "intra", "interSlot": "inter", "enabled": "intra", "disabled": None}
        hopping = given.choice("frequency_hopping", modes | {1: "intra", 0: None}, None)
        symbols, blocks = _symbols(given), given.whole("rb_size", range(1, MAX_PRB + 1))
        first = second = given.whole("rb_start", range(MAX_PRB), 0)
        if hopping and "frequency_hopping_offset" in given:
            second += given.whole("frequency_hopping_offset", range(MAX_PRB))
            second %= given.whole("bwp_size", range(1, MAX_PRB + 1))
        elif hopping:
            second = given.whole("second_hop_prb", range(MAX_PRB))
        origin = given.whole("bwp_start", range(2474), grid_start)
        dmrs = _dmrs(given, symbols, hopping == "intra", precoded)
        bits, rate = _modulation_and_rate(given, precoded)
        if "tb_size" in given:
            size = 8 * given.whole("tb_size", range(3, 2**18))
        else:
            overhead = len(dmrs.symbols) * dmrs.empty_groups * (6 if dmrs.type == 1 else 4)
            overhead += given.whole("x_overhead", (0, 6, 12, 18), 0)
            elements = min(MAX_ELEMENTS, 12 * len(symbols) - overhead) * blocks
            size = _block_size(elements * bits * len(dmrs.ports), bits, rate)
        return cls(
            given.whole("rnti", range(2**16)),
            _identity(given, "data_scrambling_id", 1024),
            symbols,
            (origin + first, origin + second),
            blocks,
            hopping,
            precoded,
            bits,
            rate,
            size,
            given.whole("rv", range(4), 0),
            dmrs,
            _ptrs(given, dmrs, precoded),
        )


def sionna_nr() -> Any:
    return require("sionna.phy.nr", "sionna")


def _refuse_unsupported(given: Settings) -> None:
    if given.whole("pdu_bitmap", range(2**16), 1) & HAS_UCI:
        raise InputError("pdu_bitmap: expected a grant without UCI, which is not taken out of the data")
    given.choice("resource_alloc", {1: None, "resourceAllocationType1": None}, None)
    given.choice("cyclic_prefix", {0: None, "normal": None}, None)
    given.choice("uplink_frequency_shift_7p5khz", {0: None, "disabled": None}, None)


def _identity(given: Settings, key: str, count: int) -> int:
    if key not in given and "cell_id" not in given:
        raise InputError(f"{key}: missing; expected it, or the cell_id that stands in for it")
    return given.whole(key, range(count)) if key in given else given.whole("cell_id", range(1008))


def _symbols(given: Settings) -> range:
    if "start_symbol_and_length" in given:  # TS 38.214, 6.1.2.1
        more, start = divmod(given.whole("start_symbol_and_length", range(105)), SYMBOLS)
        return (
            range(start, start + more + 1) if start + more < SYMBOLS else range(13 - start, 28 - start - more)
        )
    start = given.whole("start_symbol", range(SYMBOLS), 0)
    return range(start, start + given.whole("num_symbols", range(1, SYMBOLS - start + 1), SYMBOLS - start))


def _halves(symbols: range) -> tuple[range, range]:
    return symbols[: len(symbols) // 2], symbols[len(symbols) // 2 :]


def _modulation_and_rate(given: Settings, precoded: bool) -> tuple[int, float]:
    if "qam_mod_order" in given and "target_code_rate" in given:
        orders = (1, 2, 4, 6, 8) if precoded else (2, 4, 6, 8)
        return given.whole("qam_mod_order", orders), given.whole("target_code_rate", range(300, 9481)) / 10240
    index, table = given.whole("mcs_index", range(29)), given.choice("mcs_table", MCS_TABLES, 1)
    return _mcs(index, table, precoded, precoded and given.choice("tp_pi2_bpsk", SWITCH, False))


@cache
def _mcs(index: int, table: int, precoded: bool, pi_2: bool) -> tuple[int, float]:
    # 256QAM has one table for both waveforms, and Sionna numbers the two of transform precoding 1 and 2.
    own = precoded and table != 2
    try:
        bits, rate = sionna_nr().utils.decode_mcs_index(
            index, min(table, 2) if own else table, transform_precoding=own, pi2bpsk=pi_2
        )
    except ValueError as error:
        if isinstance(error, InputError):
            raise
        raise InputError(
            f"mcs_index: {index} is reserved in this table. For a retransmission, give qam_mod_order, "
            "target_code_rate and tb_size"
        ) from error
    return int(bits), float(rate)


@cache
def _block_size(coded_bits: int, bits: int, rate: float) -> int:
    size, *_ = sionna_nr().utils.calculate_tb_size(
        bits, rate, num_coded_bits=coded_bits, return_cw_length=False
    )
    return int(size)


def _dmrs(given: Settings, symbols: range, hopping: bool, precoded: bool) -> Dmrs:
    kind = given.whole(
        "dmrs_type", (1,) if precoded else (1, 2), given.whole("dmrs_config_type", (0, 1), 0) + 1
    )
    ports = given.members("dmrs_ports", 4 + 4 * kind)
    layers = given.whole("num_layers", (1,) if precoded else (1, 2, 3, 4), len(ports or [0]))
    if len(ports := ports or tuple(range(layers))) != layers:
        raise InputError(f"dmrs_ports: expected one for each of {layers} layers, got the ports {list(ports)}")
    empty = given.whole("cdm_groups_without_data", (2,) if precoded else range(1, kind + 2), 2)
    if any(port // 2 % (kind + 1) >= empty for port in ports):
        raise InputError(
            f"dmrs_ports: expected ports of the {empty} CDM groups without data, got {list(ports)}"
        )
    places = tuple(sorted(given.members("dmrs_symbols", SYMBOLS) or _dmrs_symbols(given, symbols, hopping)))
    hops = _halves(symbols) if hopping else [symbols]
    no_data = len(places) == len(symbols) and empty == kind + 1
    if no_data or not set(places) <= set(symbols) or not all(set(places) & set(hop) for hop in hops):
        raise InputError(
            f"dmrs_symbols: expected some of the symbols {symbols[0]} to {symbols[-1]}, and one in each "
            f"hop, got {list(places)}"
        )
    if max(ports) >= 2 * (kind + 1) and places[0] + 1 not in places:
        raise InputError(f"dmrs_ports: port {max(ports)} needs a DMRS of two symbols")
    low_papr: Any = next(
        (x for x in ("group", "sequence") if given.choice(f"{x}_hopping", SWITCH, False)), ""
    )
    if precoded and "low_papr_group_number" in given:
        low_papr = (
            given.whole("low_papr_group_number", range(30)),
            given.whole("low_papr_sequence_number", (0, 1), 0),
        )
        identity = 0
    else:
        identity = _identity(
            given, *(("pusch_identity", 1008) if precoded else ("dmrs_scrambling_id", 2**16))
        )
    return Dmrs(places, kind, ports, empty, identity, given.whole("scid", (0, 1), 0), low_papr)


def _dmrs_symbols(given: Settings, symbols: range, hopping: bool) -> list[int]:
    """From RRC's settings, with its default of two additional positions."""
    mapping = given.choice("mapping_type", {"A": "A", "B": "B", "typeA": "A", "typeB": "B"}, "A")
    first = given.whole("dmrs_type_a_position", (2, 3), 2)
    length = given.whole("dmrs_length", (1,) if hopping else (1, 2), 1)
    additional = given.whole("dmrs_additional_position", range(4 if length == 1 else 2), 2 // length)
    if hopping:  # table 6.4.1.1.3-6
        starts = [first if mapping == "A" else symbols[0], _halves(symbols)[1][0]]
        more = [x + 4 for x, hop in zip(starts, _halves(symbols), strict=True) if additional and x + 4 in hop]
        return starts + more
    config = sionna_nr().PUSCHConfig()
    config.mapping_type, config.symbol_allocation = mapping, [symbols[0], len(symbols)]
    config.dmrs.type_a_position, config.dmrs.length = first, length
    config.dmrs.additional_position = additional
    try:
        config.check_config()
    except ValueError as error:
        raise InputError(f"mapping_type: {mapping} has no such DMRS for these symbols ({error})") from error
    return config.dmrs_symbol_indices


def _ptrs(given: Settings, dmrs: Dmrs, precoded: bool) -> Ptrs | None:
    described = any(key in given for key in ("l_ptrs", "k_ptrs", "ptrs_time_density", "ptrs_freq_density"))
    if not given.whole("pdu_bitmap", range(2**16), HAS_PTRS * described) & HAS_PTRS:
        return None
    if precoded:
        raise InputError("transform_precoding: expected no PTRS, which is only read on CP-OFDM")
    port = given.whole("ptrs_dmrs_port", sorted(dmrs.ports), min(dmrs.ports))
    if port >= 2 * (dmrs.type + 1):
        raise InputError(f"ptrs_dmrs_port: expected a port below {2 * (dmrs.type + 1)}, got {port}")
    offsets = {index: index for index in range(4)} | {f"offset{index:02b}": index for index in range(4)}
    return Ptrs(
        given.whole("l_ptrs", (1, 2, 4), 2 ** given.whole("ptrs_time_density", range(3), 0)),
        given.whole("k_ptrs", (2, 4), 2 << given.whole("ptrs_freq_density", range(2), 0)),
        given.choice("ptrs_re_offset", offsets, 0),
        dmrs.ports.index(port),
        10 ** (given.number("ptrs_boost_db", 0, 9, 0) / 20),
    )
