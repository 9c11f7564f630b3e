"""QuantLib's finite-difference engines on the Bermudan benchmark cases.

QuantLib exercises on calendar dates, and 1/50 of a year is no whole number of days. So time is rescaled
to one day per decision, with rates and variances scaled to match, which leaves the value unchanged.
"""

import math
from collections.abc import Callable
from functools import partial

import QuantLib as ql

TODAY = ql.Date(1, 1, 2025)
DAY_COUNT = ql.Actual365Fixed()


def asset(
    spot: float, rate: float, dividend: float, volatility: float, period: float
) -> ql.BlackScholesMertonProcess:
    """An asset for which `period` years pass in each of QuantLib's days."""
    speed = 365 * period
    ql.Settings.instance().evaluationDate = TODAY
    return ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(spot)),
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, dividend * speed, DAY_COUNT)),
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate * speed, DAY_COUNT)),
        ql.BlackVolTermStructureHandle(
            ql.BlackConstantVol(TODAY, ql.NullCalendar(), volatility * math.sqrt(speed), DAY_COUNT)
        ),
    )


def _exercise(decisions: int) -> ql.BermudanExercise:
    """Every decision date but t = 0, where exercise pays in neither case."""
    return ql.BermudanExercise([TODAY + day for day in range(1, decisions + 1)])


def put(points: int, steps: int, seed: int) -> dict[str, float]:
    """A put struck at 40, with 50 dates in one year."""
    process = asset(spot=36.0, rate=0.06, dividend=0.0, volatility=0.2, period=1 / 50)
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 40.0), _exercise(50))
    option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, steps, points))
    return {"holding": option.NPV()}


def _max_call(points: int, steps: int) -> float:
    """A call struck at 100 on the better of two independent assets, with 9 dates in three years."""
    process = asset(spot=100.0, rate=0.05, dividend=0.1, volatility=0.2, period=3 / 9)
    option = ql.BasketOption(ql.MaxBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, 100.0)), _exercise(9))
    option.setPricingEngine(ql.Fd2dBlackScholesVanillaEngine(process, process, 0.0, points, points, steps))
    return float(option.NPV())


def max_call_2d(points: int, steps: int, seed: int) -> dict[str, float]:
    """Extrapolated from a grid half as fine: second-order error in space dominates, so this pays."""
    return {"holding": (4 * _max_call(points, steps) - _max_call(points // 2, steps)) / 3}


# Finite differences are deterministic, so the seed goes unused.
LADDERS: dict[str, list[tuple[str, Callable[[int], dict[str, float]]]]] = {
    "put": [
        (f"{points} points, {steps} steps", partial(put, points, steps))
        for points, steps in [(100, 100), (200, 100), (250, 150), (800, 400)]
    ],
    "max-call-2d": [
        (f"{points}² points, {steps} steps, extrapolated", partial(max_call_2d, points, steps))
        for points, steps in [(60, 18), (80, 27), (100, 27), (200, 54)]
    ],
}
