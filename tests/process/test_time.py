import numpy as np
import pytest
from helpers import claim

from dswitch.process.clock import Clock
from dswitch.process.timeline import Timeline

W = {"w": {"initial": 0, "volatility": 1}}


@pytest.mark.parametrize(
    ("profit", "breaks"),
    [
        ("max(w - 9, 0) * (0.3 < t < 0.3000001)", [0.3, 0.3000001]),
        ("abs(t - 0.7) < 1e-6", [0.7 - 1e-6, 0.7, 0.7 + 1e-6]),
        ("t % 0.5 > 0.4999", [0.4999, 0.5, 0.9999]),
        ("w > t", []),
    ],
)
def test_a_window_is_found_however_short(profit, breaks):
    found = Clock(claim(W, 0, profit=profit)).breaks
    # The values' own search may add the time at which a moving edge crosses one of its trial states.
    np.testing.assert_allclose(found if breaks else found[found > 0.2], breaks, rtol=1e-12)


@pytest.mark.parametrize(
    ("profit", "length"),
    [("exp(-((t - 0.3) / 1e-5)^2)", 1e-5), ("exp(-500 * t)", 1 / 500), (lambda t: np.exp(-500 * t), 1 / 500)],
)
def test_the_length_of_a_quick_change(profit, length):
    assert length / 4 < Clock(claim(W, 0, profit=profit)).quickest < 2 * length


@pytest.mark.parametrize("build", [Timeline.through, Timeline.nudged])
@pytest.mark.parametrize("seed", range(5))
def test_a_timeline_rises_through_every_time(build, seed):
    wanted = np.sort(np.random.default_rng(seed).uniform(0, 2.5, 4)).tolist()
    timeline = build(wanted, 3.0, 20)
    times = np.array([timeline.time(k) for k in range(timeline.steps + 1)])
    assert times[0] == 0 and times[-1] == 3 and set(wanted) <= set(times)
    np.testing.assert_allclose(np.diff(times), [timeline.length(k) for k in range(timeline.steps)])
    np.testing.assert_allclose(timeline.position(times), np.arange(len(times)), atol=1e-9)
    assert timeline.halved(2).time(4 * 7) == pytest.approx(times[7])
