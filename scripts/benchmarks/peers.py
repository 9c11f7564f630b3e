"""Time to a given accuracy on one core, beside StOpt and QuantLib.

Each side climbs a ladder of settings, and is timed on the cheapest rung from which on its true error is
within the target. Ours is a whole `solve`, with its refinement and its own estimate of the error.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import dask
import numpy as np
import standard

import dswitch
from benchmarks.timing import Line, best_times, duration, seconds

_SEEDS = 12
_SECONDS = 60  # for the seeds of one rung, of which there are at least three


class Rung(NamedTuple):
    label: str
    error: float
    seconds: float


def _ours(problem: dswitch.Problem, setting: float, seed: int) -> dict[str, float]:
    """A setting below 1 is a lattice's tolerance, and any other a tree's paths."""
    method = (
        dswitch.Markovian(tolerance=setting)
        if setting < 1
        else dswitch.Marginal(paths=int(setting), seed=seed)
    )
    result = dswitch.solve(problem, method, progress=False)
    return dict(zip(problem.regime_names, result["initial_value"].values, strict=True))


def _climb(
    case: standard.Case, ladder: list[tuple[str, Callable[[int], dict[str, float]]]], random: bool
) -> list[Rung]:
    rungs = []
    ladder[0][1](0)  # warm
    for label, solve in ladder:
        errors, times = list[float](), list[float]()
        while len(errors) < (_SEEDS if random else 1) and (len(errors) < 3 or sum(times) < _SECONDS):
            times.append(duration(lambda: errors.append(case.error(solve(len(errors))))))  # noqa: B023
        time = min(times) if random else best_times(partial(solve, 0), repeats=25 if times[0] < 0.2 else 3)[0]
        rungs.append(Rung(label, float(np.sqrt(np.mean(np.square(errors)))), time))
        print(f"    {label}: error {rungs[-1].error:.1e} in {seconds(time)}", file=sys.stderr)
    return rungs


def _first_within(rungs: list[Rung], accuracy: float) -> Rung | None:
    return next((rung for i, rung in enumerate(rungs) if all(r.error <= accuracy for r in rungs[i:])), None)


def one_race(
    name: str,
    case: standard.Case,
    settings: Sequence[float],
    accuracy: float,
    peer: str,
    rungs: list[Any],
    target: float,
) -> tuple[Line, dict[str, list[Rung]]]:
    """Our `settings` against the peer's `rungs`: the result, and each side's climb."""
    print(name, file=sys.stderr)
    ladder: list[Any] = [
        (f"tolerance {s:g}" if s < 1 else f"{s} paths", partial(_ours, case.problem, s)) for s in settings
    ]
    with dask.config.set(scheduler="sync"):
        ours = _climb(case, ladder, random=settings[0] > 1)
    theirs = _climb(case, rungs, random=peer == "StOpt")
    mine, other = _first_within(ours, accuracy), _first_within(theirs, accuracy)
    detail = "; ".join(
        f"{who} {seconds(rung.seconds)} ({rung.label})"
        if rung
        else f"{who} is still at {last.error:.1e} after {seconds(last.seconds)}"
        for who, rung, last in (("dswitch", mine, ours[-1]), (peer, other, theirs[-1]))
    )
    line = Line(
        f"`{name}` to {accuracy:.0e}".replace("e-0", "e-"),
        detail,
        (other or theirs[-1]).seconds / mine.seconds if mine else 0,
        target,
    )
    return line, {"dswitch": ours, peer: theirs}


def race(picture: str) -> Iterator[Line]:
    from benchmarks import peers_quantlib, peers_stopt

    peers = {"StOpt": peers_stopt.LADDERS, "QuantLib": peers_quantlib.LADDERS}
    tolerances, curves = (1e-2, 1e-3, 1e-4, 1e-5), {}
    for name, case, settings, accuracy, peer, target in [
        ("paper", standard.paper(), tolerances, 1e-4, "StOpt", 20),
        ("tolling-2d", standard.tolling(1), tolerances[:3], 1e-3, "StOpt", 50),
        ("max-call-2d", standard.max_call(2), tolerances[:3], 2e-4, "QuantLib", 5),
        ("put", standard.put(), tolerances, 2e-5, "QuantLib", 1),
        ("max-call-5d", standard.max_call(5), (2**11, 2**12, 2**13, 2**14, 2**15), 2e-3, "StOpt", 1),
        ("tolling-10d", standard.tolling(9), (2**11, 2**12, 2**13, 2**14), 5e-3, "StOpt", 5),
    ]:
        line, sides = one_race(name, case, settings, accuracy, peer, peers[peer][name], target)
        curves[name] = (accuracy, sides)
        yield line
    _draw(curves, picture)


def _draw(curves: dict[str, tuple[float, dict[str, list[Rung]]]], picture: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 6), layout="constrained")
    for axes, (name, (accuracy, sides)) in zip(figure.subplots(2, 3).ravel(), curves.items(), strict=True):
        for (who, rungs), colour in zip(sides.items(), ("#0072b2", "#e69f00"), strict=True):
            axes.loglog([r.seconds for r in rungs], [r.error for r in rungs], "o-", color=colour, label=who)
        axes.axhline(accuracy, color="grey", linestyle=":", label="target")
        axes.set(title=name, xlabel="seconds on one core", ylabel="relative error")
        axes.tick_params(axis="x", which="minor", labelbottom=False)
        axes.legend()
    figure.savefig(picture, dpi=90)
