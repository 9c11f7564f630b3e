"""`bounds` for a result that was trained on the user's own paths."""

import numpy as np
import xarray as xr

from dswitch.policy.solution import Solution

_NO_UPPER_BOUND = (
    "There is no upper bound, because the result was trained on given paths: the dual needs expectations "
    "from each point of a path, and so a model."
)


def held_out_bounds(solution: Solution, paths: int | None) -> xr.Dataset:
    """The lower end alone, from what the policy earned on the paths that were held out."""
    from scipy.special import stdtrit

    if paths is not None:
        solution.require_model("paths", "Leave it out: the bound comes from the paths that were held out.")
    value, error = (solution.result[name].values for name in ("initial_value", "initial_standard_error"))
    count, none = solution.method["held_out"], np.full(len(value), np.nan)
    variables = {
        "lower": value - stdtrit(count - 1, 0.975) * error,
        "upper": none,
        "policy_value": value,
        "policy_error": error,
        "dual_value": none,
        "dual_error": none,
    }
    attrs = {
        "paths": count,
        "seed": solution.seed(None),
        "bounded": f"switching only on {solution.dates + 1} dates of the given paths",
        "note": _NO_UPPER_BOUND,
    }
    coords = {"regime": solution.problem.regime_names}
    return xr.Dataset({name: ("regime", data) for name, data in variables.items()}, coords, attrs)
