"""What a stock adds to a result, whichever method solved it."""

import numpy as np

from dswitch.control.making import stock_control
from dswitch.paths.intrinsic import Intrinsic, intrinsic_value
from dswitch.paths.rollout import by_regime
from dswitch.paths.walker import Walker
from dswitch.store.schema import Outcome


def with_stock(
    outcome: Outcome, walker: Walker, level_error: float, intrinsic: Intrinsic | None = None
) -> Outcome:
    """`outcome` has values for the regimes from which the limits can be met, with the grid's error
    in theirs."""
    problem = walker.dynamics.problem
    if problem.stock is None:
        return outcome
    control, remarks = stock_control(problem, walker.levels), [outcome.warning]
    if walker.dynamics.controlled:
        intrinsic = Intrinsic(*np.full((2, len(outcome.value)), np.nan))
        remarks.append("`intrinsic_value` is NaN: it is not computed where the regime drives the state.")
    elif intrinsic is None:
        intrinsic = intrinsic_value(walker)
    if stuck := [name for i, name in enumerate(problem.regime_names) if i not in control.feasible_starts]:
        remarks.append(
            f"Starting in {' or '.join(stuck)}, the limits of {problem.stock.key} cannot be met, "
            f"so the value is NaN."
        )
    return outcome._replace(
        value=by_regime(outcome.value, walker),
        error=by_regime(outcome.error, walker),
        coords=outcome.coords | {problem.stock.name: control.levels.grid},
        method=outcome.method | {"levels": max(len(control.levels), 2), "level_error": level_error},
        warning=" ".join(remarks).strip(),
        by_regime=(
            *outcome.by_regime,
            ("intrinsic_value", by_regime(intrinsic.value, walker)),
            ("intrinsic_error", by_regime(intrinsic.error, walker)),
        ),
    )
