import pickle

import pytest

from dswitch.numerics.buffers import recycled

SIZE = 2**17


def address(array):
    return array.__array_interface__["data"][0]


@pytest.mark.parametrize(
    "keep",
    [lambda a: a, lambda a: a.reshape(4, -1)[1:, ::2], memoryview, lambda a: pickle.PickleBuffer(a[5:])],
    ids=["itself", "a view", "a memoryview", "being sent"],
)
def test_memory_is_used_again_only_when_nothing_holds_it(keep):
    first = recycled(SIZE)
    where, kept = address(first), keep(first)
    del first
    others = [recycled(SIZE) for _ in range(4)]
    assert where not in map(address, others)
    del kept
    again = recycled(SIZE - 9)
    assert address(again) == where and again.shape == (SIZE - 9,) and again.flags.writeable
