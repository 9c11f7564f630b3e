"""The command line, through every recipe in deploy/."""

import pytest
from deploy.support import DEPLOY, METHODS, assert_same_bits, dswitch, recipe

# A back end does not know which method it serves, so two of them are enough for the second method.
CASES = [(path.stem, "markovian") for path in sorted(DEPLOY.glob("*.toml"))]
CASES += [("slurm", "marginal"), ("mpi", "marginal")]


@pytest.mark.parametrize(("kind", "method"), CASES)
def test_same_bits_as_on_threads(kind, method, on_threads, request):
    request.getfixturevalue(kind)
    reference, expected = on_threads(method)
    found = dswitch("solve", "paper", "-o", "out.zarr", *METHODS[method], "--cluster", recipe(kind), "--json")
    assert found["initial_value"] == expected["initial_value"]
    assert_same_bits("out.zarr", reference)
