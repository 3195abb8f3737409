from examples import pilot_power


def test_pilot_power_learnt_through_the_receiver_beats_uniform_power_on_other_slots():
    uniform, learnt = pilot_power.main(steps=4, held_out=64)
    assert learnt < uniform - 0.01
