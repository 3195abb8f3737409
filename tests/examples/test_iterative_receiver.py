import pytest

pytest.importorskip("sionna.phy")

from examples import iterative_receiver


def test_the_decoders_feedback_recovers_blocks_that_the_first_pass_loses(capsys):
    iterative_receiver.main()
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    wrong, error_db = ([float(words[i]) for words in lines] for i in (2, -2))
    assert wrong[-1] < wrong[0]
    assert error_db[-1] < error_db[0] - 1
