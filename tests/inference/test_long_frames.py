import math

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from unfolded_vb import Receiver, Scenario, simulate
from unfolded_vb.inference.search.fourier import over_time


@pytest.mark.parametrize("jitter", [0.0, 0.9])
@pytest.mark.parametrize("bins", [range(-150, 150), range(-900, 700, 13), range(5)])
def test_the_spectrum_over_time_is_the_plain_sum(jitter, bins):
    generator = torch.Generator().manual_seed(0)
    time = 2 * torch.arange(300.0).double() + jitter * torch.rand(300, generator=generator) - 217.5
    values, pitch = torch.randn(2, 3, 300, dtype=torch.complex64, generator=generator), math.pi / 300
    steps = pitch * torch.tensor(bins).double()
    expected = torch.exp(-1j * steps[:, None] * time) @ values.mT.to(torch.complex128)
    assert (over_time(values, time, steps, pitch) - expected).norm() < 1e-4 * expected.norm()


class Largest(TorchDispatchMode):
    """The most values that any operation has returned."""

    size = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        if isinstance(result, torch.Tensor):
            self.size = max(self.size, result.untyped_storage().nbytes() // result.element_size())
        return result


def test_a_long_frame_needs_no_matrix_of_symbols_by_symbols():
    scenario = Scenario(8, 4001, 4e5, array_shape=(1, 1), pilot_spacing=2, num_paths=2, snr_db=20)
    frames, truth = simulate(scenario, seed=1)
    with Largest() as largest:
        estimate = Receiver()(frames)
    assert largest.size < scenario.num_symbols**2 / 2
    assert estimate.num_paths == 2
    assert (estimate.channel - truth.channel).abs().square().mean() < 1e-4
