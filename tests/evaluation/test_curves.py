import math

import numpy as np

from unfolded_vb.evaluation.curves import curve_figure
from unfolded_vb.evaluation.summary import Row

STYLES = {"mine": {"color": "black", "marker": "o"}}


def row(metric, value, mean, setting="snr_db"):
    return Row("mine", setting, value, metric, "", mean, mean / 2, mean * 2, mean, 10, 10)


def test_delay_is_drawn_in_db_of_square_nanoseconds_above_its_misses():
    rows = [row("delay_mse", 10.0, 1e-20), row("delay_mse", 0.0, 1e-18), row("missed_paths", 0.0, 2.0)]
    errors, misses, _ = curve_figure("delay_mse", rows, [10.0, 0.0], STYLES).axes
    np.testing.assert_allclose(errors.lines[0].get_xydata(), [[0, 0], [10, -20]], atol=1e-9)
    np.testing.assert_equal(misses.lines[0].get_ydata(), [2, math.nan])


def test_named_values_keep_their_order_and_no_errors_are_no_point():
    rows = [row("ser", "qpsk", 0.0, "modulation"), row("ser", "16qam", 0.1, "modulation")]
    (axes,) = curve_figure("ser", rows, ["qpsk", "16qam"], STYLES).axes
    assert [label.get_text() for label in axes.get_xticklabels()] == ["qpsk", "16qam"]
    np.testing.assert_equal(axes.lines[0].get_ydata(), [math.nan, 0.1])
