import numpy as np
import pytest
import torch
from scipy.special import logsumexp, softmax

from unfolded_vb import InputError
from unfolded_vb.ofdm.constellation import Constellation
from unfolded_vb.ofdm.modulations import BITS_PER_SYMBOL

EIGHT_PSK = Constellation.custom(torch.exp(2j * torch.pi * torch.arange(8) / 8))


@pytest.mark.parametrize("name", ["qpsk", "16qam", "64qam", "256qam", "1024qam", "4096qam"])
def test_points_are_sionnas_3gpp_mapping(name):
    mapping = pytest.importorskip("sionna.phy.mapping")
    np.testing.assert_allclose(
        Constellation.named(name).points, mapping.qam(BITS_PER_SYMBOL[name]), atol=1e-6
    )


# The labels of one axis in IEEE 802.11's encoding tables, from the lowest amplitude up.
WIFI_AXIS = {
    "qpsk": "0 1",
    "16qam": "00 01 11 10",
    "64qam": "000 001 011 010 110 111 101 100",
    "256qam": "0000 0001 0011 0010 0110 0111 0101 0100 1100 1101 1111 1110 1010 1011 1001 1000",
}


@pytest.mark.parametrize(
    ("name", "power"),
    [("qpsk", 2), ("16qam", 10), ("64qam", 42), ("256qam", 170), ("1024qam", 682), ("4096qam", 2730)],
)
def test_wifi_points_follow_the_gray_tables_with_the_first_bits_on_i(name, power):
    labels = WIFI_AXIS.get(name, WIFI_AXIS["256qam"]).split()
    while 2 * len(labels[0]) < BITS_PER_SYMBOL[name]:  # each larger table mirrors the one before
        labels = [f"0{x}" for x in labels] + [f"1{x}" for x in reversed(labels)]
    axis = dict(zip(labels, range(1 - len(labels), len(labels), 2), strict=True))
    table = {i + q: complex(axis[i], axis[q]) / power**0.5 for i in axis for q in axis}
    constellation = Constellation.named(f"wifi-{name}")
    bits = torch.tensor([list(map(int, label)) for label in table])
    np.testing.assert_allclose(constellation.modulate(bits), list(table.values()), atol=1e-12)
    np.testing.assert_allclose(constellation.points, [table[label] for label in sorted(table)], atol=1e-12)
    assert constellation.levels.shape == (2, len(labels))


def test_wifi_bpsk_is_real_with_zero_at_minus_one():
    assert Constellation.named("wifi-bpsk").points.tolist() == [-1, 1]


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("1024-QAM", "1024qam"),
        ("QAM4096", "4096qam"),
        ("WiFi_QAM16", "wifi-16qam"),
        ("Wi-Fi 4-QAM", "wifi-qpsk"),
        ("pi/2-BPSK", "pi/2-bpsk"),
        ("PI_2_BPSK", "pi/2-bpsk"),
        ("π/2 BPSK", "pi/2-bpsk"),
    ],
)
def test_a_name_may_be_spelt_in_other_ways(text, name):
    assert Constellation.named(text).name == name


@pytest.mark.parametrize("text", ["wifi", "wifi-pi/2-bpsk", "pi/4-bpsk", "512qam", "None", ""])
def test_an_unknown_name_is_refused(text):
    with pytest.raises(InputError, match="modulation: expected one of"):
        Constellation.named(text)


@pytest.mark.parametrize("constellation", [*map(Constellation.named, BITS_PER_SYMBOL), EIGHT_PSK])
def test_detection_by_parts_equals_a_sum_over_all_points(constellation):
    rng, points = np.random.default_rng(0), constellation.points.numpy()
    matched, energy = 3 * rng.normal(size=(20, 2)) @ [1, 1j], rng.uniform(1, 6, 20)
    logits = 2 * (points.conj() * matched[:, None]).real - abs(points) ** 2 * energy[:, None]
    bits = (np.arange(len(points))[:, None] >> np.arange(constellation.bits_per_symbol)[::-1]) & 1
    llr = [logsumexp(logits[:, bit == 1], 1) - logsumexp(logits[:, bit == 0], 1) for bit in bits.T]
    statistics = torch.from_numpy(matched), torch.from_numpy(energy)
    np.testing.assert_allclose(constellation.llr(*statistics), np.transpose(llr), atol=1e-9)
    np.testing.assert_allclose(constellation.moments(*statistics)[0], softmax(logits, 1) @ points, atol=1e-9)
    np.testing.assert_allclose(constellation.decide(*statistics), points[logits.argmax(1)], atol=1e-12)


@pytest.mark.parametrize("points", [[1, -1, 1j], [1, 1], [1, float("nan")]])
def test_points_that_cannot_carry_bits_are_refused(points):
    with pytest.raises(InputError, match="constellation: expected"):
        Constellation.custom(torch.tensor(points))
