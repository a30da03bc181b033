"""The replay of a job's tasks on more cores."""

import numpy as np
import pytest

from bench.scaling.recording import recorded
from bench.scaling.replay import JOIN_SECONDS, WAKE_SECONDS, Region, losses, quickest, replayed
from gpusketch.backends.cpu import CpuBackend


def test_tasks_go_in_order_to_the_first_free_core():
    regions = [Region(0, 4, [1, 1, 1, 5])]
    assert replayed(regions, 1) == 8
    assert replayed(regions, 2) == pytest.approx(6 + JOIN_SECONDS, abs=1e-9)
    assert replayed(regions, 64) == pytest.approx(5 + 2 * JOIN_SECONDS, abs=1e-9)


def test_workers_must_be_woken_after_long_serial_work():
    expected = 3 + WAKE_SECONDS + JOIN_SECONDS
    assert replayed([Region(2, 2, [1, 1])], 2) == pytest.approx(expected, abs=1e-9)


def test_each_task_counts_at_its_quickest():
    recordings = [Region(1, 2, [5, 2])], [Region(3, 2, [4, 9])]
    assert quickest(recordings) == [Region(1, 2, [4, 2])]


def test_the_losses_explain_all_idle_time():
    regions = [Region(2, 16, [1, 3, 2]), Region(0.5, 1, [])]
    ideal = replayed(regions, 1) / 16
    assert ideal + sum(s for _, s in losses(regions, 16)) == pytest.approx(replayed(regions, 16))


@pytest.mark.parametrize("places", [False, True])
def test_a_recording_holds_every_task_and_changes_no_result(places):
    results = []

    def draw():
        results.append(CpuBackend().gaussian(8192, 100, np.float32, 0, 0))

    loops = [region for region in recorded(draw, 16, places=places) if region.tasks]
    assert [(loop.threads, len(loop.tasks)) for loop in loops] == [(16, 25)]
    assert min(loops[0].tasks) > 0
    assert not places or loops[0].place.startswith("the kernel gaussian")
    draw()
    np.testing.assert_array_equal(*results)
