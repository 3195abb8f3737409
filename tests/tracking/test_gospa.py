from itertools import permutations

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from unfolded_vb import gospa

sets = st.lists(st.tuples(st.floats(0, 3), st.floats(0, 3)), max_size=3)


@given(sets, sets, st.sampled_from([1, 2]))
def test_gospa_is_the_least_cost_over_all_assignments(one, other, order):
    x, y = (torch.tensor([*points, (torch.nan, 0)], dtype=torch.float64)[None] for points in (one, other))
    few, many = sorted((x[0, :-1], y[0, :-1]), key=len)
    costs = (
        (few - many[list(chosen)]).norm(dim=1).clamp_max(1.5).pow(order).sum()
        for chosen in permutations(range(len(many)), len(few))
    )
    expected = (min(costs) + 1.5**order / 2 * (len(many) - len(few))) ** (1 / order)
    score = gospa(x, y, 1.5, order)
    assert float(score.distance) == pytest.approx(float(expected), abs=1e-9)
    assert int(score.false - score.missed) == len(one) - len(other)
