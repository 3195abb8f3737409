import numpy as np
from scipy.linalg import expm

from unfolded_vb.tracking import motion
from unfolded_vb.tracking.belief import Belief
from unfolded_vb.tracking.smoother import Step, smoothed


def test_the_noise_of_a_step_is_the_integral_of_white_jerk_and_acceleration():
    step, rates = 0.02, np.diag([1.0, 1.0], 1)
    noise = motion.transition(step)[1][:: len(motion.QUALITIES), :3, :3]
    for mode, found in zip(motion.MOTIONS[:-1], noise, strict=False):
        density = np.diag([0, mode.shaking, mode.jerk])
        van_loan = expm(step * np.block([[-rates, density], [0 * rates, rates.T]]))
        np.testing.assert_allclose(found, van_loan[3:, 3:].T @ van_loan[:3, 3:], rtol=1e-6)


def test_the_smoother_of_a_straight_line_is_the_least_squares_line():
    times, rng = np.arange(12) * 1e-3, np.random.default_rng(0)
    lengths = 50 + 10 * times + 0.01 * rng.normal(size=12)
    values, variance = np.c_[lengths, np.full((12, 3), np.nan)], np.full(4, 1e-4)
    belief, steps = Belief.around(values[0]), []
    for value in values:
        belief = belief.predicted(1e-3 * bool(steps)).updated(value, variance, np.full(4, 3.0))
        steps.append(Step(belief, 1e-3, (value, variance, np.full(4, 3.0))))
    mean, std = np.array([x.interval() for x in smoothed(steps)]).transpose(1, 2, 0)
    np.testing.assert_allclose(mean[0], np.polyval(np.polyfit(times, lengths, 1), times), atol=5e-4)
    np.testing.assert_allclose(std[1], 0.01 / (times.std() * 12**0.5), rtol=0.15)
