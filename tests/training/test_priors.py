from dataclasses import replace

import pytest
import torch

from unfolded_vb import Receiver, Scenario, save_frames, simulate
from unfolded_vb.evaluation.metrics import channel_nmse
from unfolded_vb.inference.model.learnt import MOST_NATS, LearntPriors
from unfolded_vb.training.batches import Batch
from unfolded_vb.training.data import FrameData
from unfolded_vb.training.module import UnfoldedNetwork
from unfolded_vb.training.prior_losses import profile_terms

PRIORS = ("profiles", "radio_prior", "detector_damping")
# One block in a rich channel that comes late, which the analytic prior thinks unlikely.
LATE = Scenario(
    12,
    2,
    30e3,
    array_shape=(2, 1),
    pilot_spacing=1,
    snr_db=-3,
    timing_offset=(3e-6, 3e-6),
    cfo=(0, 0),
    max_doppler=10,
)
USERS = Scenario(
    16,
    3,
    30e3,
    array_shape=(4, 1),
    pilot_spacing=2,
    pilot_symbols=(0,),
    num_streams=2,
    num_paths=2,
    modulation="64qam",
    snr_db=15,
    cfo=(0, 0),
    max_doppler=10,
)


def fit(model, batch, steps, rate):
    optimizer = torch.optim.Adam([p for p in model.parameters() if p.requires_grad], rate)
    for _ in range(steps):
        optimizer.zero_grad()
        model.scores(batch)["loss"].mean().backward()
        optimizer.step()
    return model.receiver


def test_untrained_priors_are_the_analytic_ones():
    priors, values = LearntPriors(PRIORS), torch.tensor([1e-3, 0.1, 50.0]).double()
    for odds in (priors.delay(values, -values), priors.doppler(values, values), priors.array(values)):
        assert not odds.any()
    assert torch.equal(priors.radio(1, values), values)
    assert priors.damping(0.1) == 0.1


def test_no_weights_put_a_hypothesis_beyond_the_reach_of_evidence():
    priors = LearntPriors()
    priors.load_state_dict({name: x - 1e3 for name, x in priors.state_dict().items()})
    assert priors.delay(torch.tensor(1e9), torch.tensor(-1e9)) == -2 * MOST_NATS
    assert 0 < priors.damping(0.1) < 0.1


def test_profiles_learnt_without_truth_lower_the_error_on_other_frames_and_survive_a_checkpoint(tmp_path):
    trained = fit(UnfoldedNetwork(learn="profiles"), Batch(simulate(LATE, 8, seed=1)[0]), 4, 0.5)
    torch.save(trained.checkpoint(), tmp_path / "late.ckpt")
    loaded, (frames, truth) = Receiver.from_checkpoint(tmp_path / "late.ckpt"), simulate(LATE, 12, seed=2)
    assert loaded.depth is None
    ours, analytic = (channel_nmse(x(frames).channel, truth.channel).mean() for x in (loaded, Receiver()))
    assert 10 * (ours / analytic).log10() < -0.3


@pytest.mark.parametrize(
    ("name", "index"), [("delay_profile", -1), ("delay_profile", 7), ("array_profile", -1)]
)
def test_the_channels_gradient_by_a_profile_is_that_of_finite_differences(name, index):
    frames, truth = simulate(replace(LATE, snr_db=-3), dtype=torch.complex128)
    receiver = Receiver(learn="profiles").double()
    obs, weight = receiver.observe(frames), receiver.priors.get_parameter(name)
    weight.data[index] = 0.1
    ends = [profile_terms(obs, truth)["profile_nmse_db"]]
    ends[0].backward()
    weight.data[index] += 1e-4
    slope = float((profile_terms(obs, truth)["profile_nmse_db"] - ends[0]).detach()) / 1e-4
    assert abs(slope) > 1e-4
    assert float(weight.grad[index]) == pytest.approx(slope, rel=0.01)


def test_the_radios_prior_moves_towards_the_errors_that_the_radio_has():
    scenario = Scenario(64, 2, array_shape=(4, 4), pilot_spacing=1, num_paths=1, antenna_phase_error=0.2)
    trained = fit(UnfoldedNetwork(learn="radio_prior"), Batch(simulate(scenario, 1)[0]), 1, 0.5)
    typical = torch.tensor([0.02, 0.02])
    assert 0.05 < trained.priors.radio(2, typical)[1] < 0.2
    assert torch.equal(trained.priors.radio(0, typical), typical)


def test_the_detectors_damping_has_the_gradient_of_its_cross_entropy():
    batch, model = (
        Batch(*simulate(USERS, dtype=torch.complex128)),
        UnfoldedNetwork(learn="detector_damping").double(),
    )
    weight, ends = model.receiver.priors.detector_damping, []
    model.scores(batch)["loss"].sum().backward()
    with torch.no_grad():
        for step in (1e-5, -1e-5):
            weight[0] = step
            ends.append(float(model.scores(batch)["loss"]))
    assert abs(weight.grad) > 1e-4
    assert float(weight.grad) == pytest.approx((ends[0] - ends[1]) / 2e-5, rel=1e-3)


@pytest.mark.parametrize(
    "change",
    [
        {"unknown_array": True},
        {"antenna_polarisation": (0, 1.5)},
        {"antenna_positions": [(0, 0.01 * i, 0.3 + 0.01 * (i % 2)) for i in range(6)]},
    ],
)
def test_layers_learn_from_each_stream_alone_on_any_array(change):
    settings = {
        "array_shape": (4, 1),
        "pilot_spacing": 2,
        "num_paths": 1,
        "snr_db": 30,
        "modulation": "qpsk,16qam",
    }
    model = UnfoldedNetwork(layers=1)
    scores = model.scores(Batch(*simulate(Scenario(32, 2, 1e6, num_streams=2, **settings | change))))
    assert scores["ser"] == 0
    assert scores["nmse_db"] < -40
    assert scores["path_error_db"] < -20
    scores["loss"].backward()
    assert 0 < model.receiver.layers[0].tuning.damping_gain.grad.abs().sum() < torch.inf


def test_without_truth_the_receiver_itself_takes_the_other_streams_out():
    frames, truth = simulate(
        Scenario(
            16,
            2,
            1e6,
            array_shape=(4, 1),
            pilot_spacing=2,
            pilot_symbols=(0, 1),
            num_streams=2,
            num_paths=1,
            snr_db=30,
        )
    )
    for blind, told in zip(
        Batch(frames).streams(Receiver()), Batch(frames, truth).streams(None), strict=True
    ):
        assert (blind.frames.y - told.frames.y).abs().max() < 0.1


def test_a_mix_takes_recordings_beside_simulations_and_draws_its_sizes(tmp_path):
    save_frames(tmp_path / "own.npz", simulate(LATE, 4)[0])
    drawn = {"array_shape": [1, 1], "num_symbols": 1, "one_of": {"num_subcarriers": [16, 32]}}
    mix = [{"file": str(tmp_path / "own.npz")}, {}, {"num_subcarriers": 20}]
    batches = list(FrameData(scenario=drawn, mix=mix, batch_size=1, train_batches=24).train_dataloader())
    assert [{x.frames.y.shape[1] for x in batches[i::3]} for i in range(3)] == [{12}, {16, 32}, {20}]
    assert [x.truth is None for x in batches[:2]] == [True, False]


@pytest.mark.parametrize("model", ["TDL-A", "CDL-C"])
def test_a_3gpp_channel_has_its_delay_spread_and_keeps_the_scenarios_noise(model):
    scenario = {"channel": model, "delay_spread": 1e-7, "num_subcarriers": 8, "subcarrier_spacing": 30e3}
    scenario |= {
        "num_symbols": 1,
        "array_shape": [2, 2],
        "num_streams": 2,
        "transmitter": [0, 0],
        "timing_offset": [0, 0],
    }
    data = FrameData(10, scenario=scenario, batch_size=40).splits[0]
    frames, truth = data[0].frames, data[0].truth
    noise = frames.y - (truth.symbols[..., None] * truth.channel).sum(1)
    assert noise.abs().square().mean() == pytest.approx(0.1, rel=0.1)
    power = truth.channel.abs().square().mean()
    step = (truth.channel[:, :, 1:] * truth.channel[:, :, :-1].conj()).mean() / power
    assert power == pytest.approx(1, rel=0.25)
    assert 0.5e-7 < -step.angle() / (2 * torch.pi * 30e3) < 1.2e-7  # the mean delay is about the spread
