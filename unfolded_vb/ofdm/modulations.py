"""The names of the modulations. Importing this module does not import PyTorch."""

import re

from unfolded_vb.errors import InputError

PI_2_BPSK = "pi/2-bpsk"
WIFI_PREFIX = "wifi-"
# The constellations of 3GPP TS 38.211, one for each number of bits.
NR_MODULATIONS = {1: "bpsk", 2: "qpsk", 4: "16qam", 6: "64qam", 8: "256qam", 10: "1024qam", 12: "4096qam"}
BITS_PER_SYMBOL = {
    **{name: bits for bits, name in NR_MODULATIONS.items()},
    PI_2_BPSK: 1,
    **{WIFI_PREFIX + name: bits for bits, name in NR_MODULATIONS.items()},
}
MODULATION_CHOICES = (
    f"{', '.join(NR_MODULATIONS.values())} or {PI_2_BPSK} as in 3GPP, "
    "or wifi-bpsk, wifi-qpsk, wifi-16qam ... wifi-4096qam as in 802.11"
)


def modulation_name(text: str) -> str:
    """The standard name of a modulation, however it is spelt.

    >>> modulation_name("QAM16"), modulation_name("16-QAM"), modulation_name("QPSK")
    ('16qam', '16qam', 'qpsk')
    >>> modulation_name("Wi-Fi QAM64"), modulation_name("π/2 BPSK")
    ('wifi-64qam', 'pi/2-bpsk')
    """
    name = re.sub(r"[\s_\-\0]", "", str(text).lower())
    family, name = WIFI_PREFIX * name.startswith("wifi"), name.removeprefix("wifi")
    name = re.sub(r"^qam(\d+)$", r"\1qam", name)
    name = re.sub(r"^(pi|π)/?2bpsk$", PI_2_BPSK, name)
    name = family + ("qpsk" if name == "4qam" else name)
    if name not in BITS_PER_SYMBOL:
        advice = ". A frame without data has no such key" * (name in ("", "none", "null"))
        raise InputError(f"modulation: expected one of {MODULATION_CHOICES}, got {text!r}{advice}")
    return name
