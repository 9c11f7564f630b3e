"""The marginal method: its grids, its growth with the paths, and problems of many states."""

import time
from collections.abc import Iterator

import numpy as np
import standard

import dswitch
from benchmarks.timing import Line, in_fresh_process, seconds, tenfold
from dswitch.quantization import clvq, gaussian

# Mean squared errors of Pagès and Printems's grids, by nodes and then by dimension.
_PUBLISHED = {
    10: {2: 0.32901, 3: 0.92587, 5: 2.5353, 10: 7.3695},
    100: {2: 0.038739, 3: 0.22939, 5: 1.1091, 10: 4.8236},
    1000: {2: 0.0040362, 3: 0.052293, 5: 0.46804, 10: 3.1397},
}

# For the max-call on so many assets: the tolerance, and the widest interval that is wanted, in percent.
_MAX_CALLS = {10: (1e-3, 0.1), 20: (1e-3, 0.15), 100: (2e-3, 0.25), 500: (2e-3, 0.41)}


def grids() -> Iterator[Line]:
    for n, row in _PUBLISHED.items():
        ratios = []
        for d, published in row.items():
            fresh = np.random.default_rng(12345).standard_normal((d, 4_000_000))
            ratios.append(
                clvq.tally(gaussian.optimal(n, d).nodes, fresh).errors.sum() / fresh.shape[1] / published
            )
        detail = ", ".join(f"{ratio - 1:+.2%} at d = {d}" for d, ratio in zip(row, ratios, strict=True))
        yield Line(
            f"Gaussian grids of {n} points, against the published error", detail, max(ratios), 1.01, most=True
        )


def more_paths() -> Iterator[Line]:
    solve = "dswitch.solve(standard.max_call(5).problem, dswitch.Marginal(**{}), progress=False)"
    for options, paths in (
        ({"nodes": 900}, 300_000),
        ({"scheme": "paper", "steps": 9, "nodes": 2000}, 1_000_000),
    ):
        warm_up, *runs = (solve.format(options | {"paths": n}) for n in (1000, paths, 10 * paths))
        case = f"Ten times {paths:,} paths, {options.get('scheme', 'tuned')} scheme"
        yield from tenfold(case, *(in_fresh_process(run, warm_up) for run in runs))


def thirty_states() -> Iterator[Line]:
    reduced = dswitch.solve(
        standard.tolling(29, reduced=True).problem, dswitch.Markovian(tolerance=1e-4), progress=False
    )
    began, exact = time.perf_counter(), reduced["initial_value"]
    result = dswitch.solve(standard.tolling(29).problem, progress=False)
    error, estimate = (
        float(abs(x).max() / exact.max()) for x in (result["initial_value"] - exact, result["initial_error"])
    )
    detail = f"error {error:.1e}, estimated {estimate:.1e}, in {seconds(time.perf_counter() - began)}"
    yield Line(
        "Tolling on 30 states, against its two-state reduction", detail, error / estimate, 1, most=True
    )


def intervals() -> Iterator[Line]:
    for assets, (tolerance, widest) in _MAX_CALLS.items():
        problem, began = standard.max_call(assets).problem, time.process_time()
        result = dswitch.solve(problem, dswitch.Marginal(tolerance=tolerance), progress=False)
        solved = time.process_time()
        found = dswitch.bounds(result, progress=False).sel(regime="holding")
        lower, upper = float(found["lower"]), float(found["upper"])
        detail = (
            f"{lower:.3f} to {upper:.3f}; {seconds(solved - began)} to solve, and "
            f"{seconds(time.process_time() - solved)} for the bounds"
        )
        case = f"Max-call on {assets} assets: the interval's width in percent"
        yield Line(case, detail, 100 * (1 - lower / upper), widest, most=True)
