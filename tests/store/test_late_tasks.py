import os
import pickle

import late_tasks
import numpy as np
import pytest

from dswitch.store import starting
from dswitch.store.claim import Claim
from dswitch.store.location import Location
from dswitch.store.schema import Field, identity


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
@pytest.mark.parametrize("case", late_tasks.CASES)
def test_a_dead_runs_task_spoils_nothing(case, tmp_path, two_workers):
    late_tasks.assert_harmless(case, str(tmp_path / "store"), two_workers)


def test_a_task_that_its_own_run_gave_up_spoils_nothing(tmp_path):
    """As when a frozen worker wakes after its task was done again elsewhere, and the array was reused."""
    field = Field("value", ("time",), (4,), (4,))
    with Claim(Location(tmp_path)) as claim:
        store = starting.begin(claim, identity('{"state": {}}', {"seed": 0}), starting.Survey(), 0)
        late = pickle.loads(pickle.dumps(store.array(field)))
        store.array(field)[:2] = 1.0
        store.commit()
        store.array(field)[2:] = 2.0
        store.commit()
        with pytest.raises(FileNotFoundError):
            late[:2] = 1.0
        np.testing.assert_array_equal(store.array(field)[:], [1, 1, 2, 2])
