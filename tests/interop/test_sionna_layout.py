import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from unfolded_vb.errors import InputError
from unfolded_vb.interop.sionna_layout import SionnaLayout
from unfolded_vb.ofdm.constellation import Constellation
from unfolded_vb.ofdm.modulations import BITS_PER_SYMBOL
from unfolded_vb.simulation.scenario import Scenario
from unfolded_vb.simulation.simulator import simulate

phy = pytest.importorskip("sionna.phy")
tr38901 = phy.channel.tr38901

CARRIER = 3.5e9


def array_of(columns, rows, **spacing):
    return tr38901.AntennaArray(rows, columns, "single", "V", "omni", CARRIER, **spacing)


def grid_of(size=25, **options):
    return phy.ofdm.ResourceGrid(
        4, size, 30e3, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[1], **options
    )


def send(grid, bits_per_symbol=4, batch=2):
    bits = phy.mapping.BinarySource()([batch, 1, 1, grid.num_data_symbols * bits_per_symbol])
    return bits, phy.ofdm.ResourceGridMapper(grid)(phy.mapping.Mapper("qam", bits_per_symbol)(bits))


@pytest.mark.parametrize("name", ["qpsk", "16qam", "64qam", "256qam"])
def test_our_constellations_equal_sionnas_point_for_point(name):
    theirs = phy.mapping.Constellation("qam", BITS_PER_SYMBOL[name], precision="double").points
    torch.testing.assert_close(Constellation.named(name).points, theirs.cpu())


@given(st.integers(1, 5), st.integers(1, 5), st.floats(0.2, 2), st.floats(0.2, 2))
def test_antennas_land_at_their_positions(columns, rows, across, up):
    array = array_of(columns, rows, horizontal_spacing=across, vertical_spacing=up)
    layout = SionnaLayout(grid_of(), array, CARRIER, "qpsk")
    position = array.ant_pos - array.ant_pos.amin(0)
    y = torch.complex(position[:, 1], position[:, 2]).view(1, 1, -1, 1, 1).expand(1, 1, -1, 4, 25)
    index = torch.arange(columns * rows)
    expected = torch.complex(index % columns * across, index // columns * up) * layout.geometry.wavelength
    assert layout.geometry.array_shape == (columns, rows)
    torch.testing.assert_close(layout.frames(y).y[0, 0, 0], expected)
    for count, step, given_step in zip(
        (columns, rows), layout.geometry.antenna_spacing, (across, up), strict=True
    ):
        assert count == 1 or step / layout.geometry.wavelength == pytest.approx(given_step, rel=1e-5)


def test_panels_that_continue_each_other_are_one_array():
    panels = tr38901.PanelArray(2, 3, "single", "V", "omni", CARRIER, num_rows=2, num_cols=2)
    layout, whole = SionnaLayout(grid_of(), panels, CARRIER), SionnaLayout(grid_of(), array_of(6, 4), CARRIER)

    def wave(array):
        phase = array.ant_pos @ torch.tensor([0.0, 13.0, 29.0])
        return torch.exp(1j * phase).view(1, 1, -1, 1, 1).expand(1, 1, -1, 4, 25)

    torch.testing.assert_close(layout.frames(wave(panels)).y, whole.frames(wave(whole.array)).y)


@given(st.integers(12, 27), st.integers(0, 4), st.integers(0, 4), st.booleans())
def test_pilots_data_and_bits_are_where_sionna_maps_them(size, left, right, dc_null):
    grid = grid_of(size, num_guard_carriers=(left, right), dc_null=dc_null)
    layout = SionnaLayout(grid, array_of(1, 1), CARRIER, "16qam")
    bits, x = send(grid)
    frames = layout.frames(x)
    sent = x[:, 0, 0].mT
    assert torch.equal(frames.used, sent != 0)
    assert torch.equal(frames.pilots, sent * ~frames.data_mask)
    llr = frames.constellation.llr(frames.y[..., 0], torch.ones(sent.shape)) * frames.data_mask[..., None]
    assert torch.equal(layout.sionna_llr(llr) > 0, bits == 1)
    assert torch.equal(layout.llr(layout.sionna_llr(llr)), llr)
    assert torch.equal(layout.sionna_grid(frames.y), x)
    h_hat = layout.sionna_channel(frames.y)
    assert torch.equal(h_hat[:, :, :, 0, 0], phy.ofdm.RemoveNulledSubcarriers(grid)(x))
    assert torch.equal(layout.channel(h_hat), frames.y)


@pytest.mark.parametrize(
    ("config_type", "groups", "port", "length"), [(1, 1, 0, 1), (1, 2, 3, 1), (2, 1, 1, 2), (2, 3, 4, 1)]
)
def test_dmrs_keeps_its_boost_and_empty_cdm_groups_are_unused(config_type, groups, port, length):
    pusch = phy.nr.PUSCHConfig()
    pusch.dmrs.config_type, pusch.dmrs.num_cdm_groups_without_data = config_type, groups
    pusch.dmrs.length, pusch.dmrs.dmrs_port_set = length, [port]
    transmitter = phy.nr.PUSCHTransmitter(pusch)
    x, _ = transmitter(1)
    frames = SionnaLayout(transmitter.resource_grid, array_of(1, 1), CARRIER, "16qam").frames(x)
    assert torch.equal(frames.used[0], x[0, 0, 0].T != 0)
    assert int(frames.data_mask.sum()) * 4 == pusch.num_coded_bits
    assert frames.pilots[frames.pilot_mask].abs().square().numpy() == pytest.approx(groups, rel=1e-5)
    assert torch.equal(frames.pilots[frames.pilot_mask], frames.y[frames.pilot_mask][:, 0])


def test_replaced_pilots_are_followed():
    grid = grid_of()
    layout = SionnaLayout(grid, array_of(1, 1), CARRIER, "16qam")
    grid.pilot_pattern.pilots = 1j * grid.pilot_pattern.pilots
    frames = layout.frames(send(grid)[1])
    assert torch.equal(frames.pilots[frames.pilot_mask], frames.y[frames.pilot_mask][:, 0])


def test_sionnas_detector_gives_our_llrs_on_our_frames():
    scenario = Scenario(num_subcarriers=37, pilot_spacing=5, array_shape=(3, 2), modulation="16qam", snr_db=0)
    frames, truth = simulate(scenario, dtype=torch.complex128)
    layout = SionnaLayout.of(frames)
    streams = phy.mimo.StreamManagement(np.ones((1, 1), int), 1)
    detector = phy.ofdm.LinearDetector(
        "lmmse", "bit", "app", layout.resource_grid, streams, "qam", 4, precision="double"
    )
    theirs = detector(layout.sionna_grid(frames.y), layout.sionna_channel(truth.channel), 0.0, 1.0)
    matched, energy = torch.linalg.vecdot(truth.channel, frames.y), truth.channel.abs().square().sum(-1)
    torch.testing.assert_close(layout.sionna_llr(frames.constellation.llr(matched, energy)), theirs)


def test_frames_survive_the_trip_to_sionna_and_back():
    scenario = Scenario(
        num_subcarriers=37,
        pilot_symbols=(2, 7),
        array_shape=(3, 2),
        antenna_spacing=0.013,
        cyclic_prefix=7e-7,
    )
    frames, _ = simulate(scenario)
    layout = SionnaLayout.of(frames)
    back = layout.frames(layout.sionna_grid(frames.y))
    for key in ("y", "pilots", "data_mask"):
        assert torch.equal(getattr(back, key), getattr(frames, key))
    assert back.modulation == frames.modulation
    assert back.geometry.symbol_times == frames.geometry.symbol_times
    assert back.geometry.antenna_spacing == pytest.approx((0.013, 0.013), rel=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda: {"resource_grid": phy.ofdm.ResourceGrid(4, 24, 30e3)}, "at least one pilot"),
        (lambda: {"resource_grid": None}, "expected a Sionna ResourceGrid"),
        (lambda: {"array": (2, 2)}, "expected an AntennaArray"),
        (lambda: {"carrier_frequency": None}, "carrier_frequency"),
        (lambda: {"carrier_frequency": 3.5}, "carrier_frequency"),
        (lambda: {"modulation": "2048qam"}, "modulation"),
        (lambda: {"symbol_times": [0, 1e-4]}, "symbol_times"),
    ],
)
def test_an_unsupported_link_is_refused_by_name(change, message):
    link = {"resource_grid": grid_of(), "array": array_of(2, 2), "carrier_frequency": CARRIER}
    with pytest.raises(InputError, match=message):
        SionnaLayout(**(link | change()))


@pytest.mark.parametrize(
    "method", ["frames", "channel", "llr", "sionna_grid", "sionna_channel", "sionna_llr"]
)
@pytest.mark.parametrize("shape", [(1, 4, 25, 4), (1, 1, 3, 4, 25)])
def test_a_tensor_in_another_layout_is_refused(method, shape):
    layout = SionnaLayout(grid_of(), array_of(2, 2), CARRIER, "qpsk")
    with pytest.raises(InputError, match="expected shape"):
        getattr(layout, method)(torch.ones(shape, dtype=torch.complex64))


def test_frames_with_pilots_of_their_own_are_refused():
    frames, _ = simulate(Scenario(num_subcarriers=32, array_shape=(1, 1)), 2)
    with pytest.raises(InputError, match="same pilots"):
        SionnaLayout.of(frames)


def test_every_stream_has_its_pilots_bits_and_channel_where_sionna_maps_them():
    grid = grid_of(29, num_tx=2, num_streams_per_tx=3, num_guard_carriers=(1, 3), dc_null=True)
    bits = phy.mapping.BinarySource()([2, 2, 3, 4 * grid.num_data_symbols])
    x = phy.ofdm.ResourceGridMapper(grid)(phy.mapping.Mapper("qam", 4)(bits))
    layout = SionnaLayout(grid, array_of(3, 2), CARRIER, "16qam")
    h = phy.utils.complex_normal([2, 1, 6, 2, 3, 4, 29])
    frames = layout.frames(phy.channel.ApplyOFDMChannel()(x, h))
    sent = torch.where(frames.data_mask, frames.constellation.modulate(layout.llr(bits)), frames.pilots)
    assert frames.transmitter == (0, 0, 0, 1, 1, 1)
    torch.testing.assert_close((layout.channel(h) * sent[..., None].cfloat()).sum(1), frames.y)
    assert torch.equal(layout.sionna_llr(layout.llr(bits)), bits)
    assert torch.equal(layout.sionna_channel(layout.channel(h)), phy.ofdm.RemoveNulledSubcarriers(grid)(h))
    back = SionnaLayout.of(frames)
    assert torch.equal(back.frames(back.sionna_grid(frames.y)).pilots, frames.pilots)
