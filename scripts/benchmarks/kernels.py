"""Single steps and searches, on one core, beside plain loops and other libraries."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numba
import numpy as np

import dswitch
from benchmarks.timing import Line, best_times, duration, seconds
from dswitch.control import choice
from dswitch.marginal import regression
from dswitch.markovian import kernels, weights
from dswitch.markovian.lattice import Axis, Lattice
from dswitch.markovian.scheme import Scheme, TunedScheme
from dswitch.markovian.step import Block
from dswitch.markovian.survey import Survey
from dswitch.numerics import linear
from dswitch.process.dynamics import Dynamics
from dswitch.process.timeline import Timeline
from dswitch.quantization import nearest


def _step(
    points: int, volatility: Callable[[str], Any], names: str, steps: int
) -> tuple[Scheme, np.ndarray, Callable[[], Any]]:
    """A whole Bellman step, switch included, for four regimes on correlated, mean-reverting states."""
    problem = dswitch.Problem(
        horizon=1.0,
        state={name: {"initial": 0.0, "drift": f"-{name}", "volatility": volatility(name)} for name in names},
        correlation={"default": 0.5},
        regime={f"level{i}": {"profit": f"{i} * ({' - '.join(names)}) - {0.1 * i * i}"} for i in range(4)},
        cost={"default": 0.05},
    )
    lattice = Lattice((Axis(-3.0, 6 / (points - 1), 0, points, False, -np.inf, np.inf),) * len(names))
    scheme = TunedScheme(Dynamics(problem), lattice, Timeline.even(problem.horizon, steps), Survey())
    block = Block(scheme, lattice.whole)
    later = block.at_horizon(lambda *_: None)

    def step(k: int, later: np.ndarray) -> np.ndarray:
        return block.switch(k, block.continuation(k, later, lattice.whole), lambda *_: None)

    for k in range(30):  # so that there are boundaries to correct
        later = step(steps - 1 - k, later)
    return scheme, later, lambda: step(1, later)


@numba.njit(nogil=True)
def _plain_step(
    later: np.ndarray, means: np.ndarray, spreads: np.ndarray, nodes: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """The expectation alone, on three axes, by linear interpolation. Positions are in lattice steps."""
    q, n = later.shape[:2]
    out = np.zeros((q, means.shape[1]))
    for p in range(means.shape[1]):
        for c in range(len(shares)):
            x = min(max(means[0, p] + spreads[0, p] * nodes[0, c], 0.0), n - 1.000001)
            y = min(max(means[1, p] + spreads[1, p] * nodes[1, c], 0.0), n - 1.000001)
            z = min(max(means[2, p] + spreads[2, p] * nodes[2, c], 0.0), n - 1.000001)
            i, j, k = int(x), int(y), int(z)
            x, y, z = x - i, y - j, z - k
            for r in range(q):
                v = later[r]
                low = (1 - y) * ((1 - z) * v[i, j, k] + z * v[i, j, k + 1]) + y * (
                    (1 - z) * v[i, j + 1, k] + z * v[i, j + 1, k + 1]
                )
                high = (1 - y) * ((1 - z) * v[i + 1, j, k] + z * v[i + 1, j, k + 1]) + y * (
                    (1 - z) * v[i + 1, j + 1, k] + z * v[i + 1, j + 1, k + 1]
                )
                out[r, p] += shares[c] * ((1 - x) * low + x * high)
    return out


@numba.njit(nogil=True)
def _plain_cubic_step(
    later: np.ndarray, means: np.ndarray, spreads: np.ndarray, nodes: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """The same by cubics, as the general step interpolates."""
    q, n = later.shape[:2]
    out, first, w = np.zeros((q, means.shape[1])), np.empty(3, np.int64), np.empty((3, 4))
    for p in range(means.shape[1]):
        for c in range(len(shares)):
            for a in range(3):
                x = min(max(means[a, p] + spreads[a, p] * nodes[a, c], 0.0), n - 1.0)
                first[a] = min(max(int(x) - 1, 0), n - 4)
                u = x - first[a]
                w[a, 0], w[a, 1] = (1 - u) * (u - 2) * (u - 3) / 6, u * (u - 2) * (u - 3) / 2
                w[a, 2], w[a, 3] = u * (u - 1) * (3 - u) / 2, u * (u - 1) * (u - 2) / 6
            for r in range(q):
                total = 0.0
                for i in range(4):
                    for j in range(4):
                        for k in range(4):
                            total += (
                                w[0, i]
                                * w[1, j]
                                * w[2, k]
                                * later[r, first[0] + i, first[1] + j, first[2] + k]
                            )
                out[r, p] += shares[c] * total
    return out


def _plain(
    scheme: Scheme, later: np.ndarray, z: np.ndarray, shares: np.ndarray, loop: Any = _plain_step
) -> Callable[[], Any]:
    lattice, motion = scheme.lattice, scheme.dynamics.motions[0]
    y = lattice.points(lattice.whole)
    drift, volatility = (
        np.array([row + 0 * y[0] for row in part]) for part in motion.coefficients([(0.0, 1.0)], y)
    )
    means, spreads = (
        lattice.positions(y + scheme.h * drift),
        volatility * np.sqrt(scheme.h) / lattice.spacings[:, None],
    )
    nodes = np.linalg.cholesky(motion.correlation) @ z
    loop(later, means[:, :1].copy(), spreads[:, :1].copy(), nodes, shares)
    return lambda: loop(later, means, spreads, nodes, shares)


def fast_step() -> Iterator[Line]:
    scheme, later, step = _step(128, lambda name: 1.0, "xyz", 400)  # a step's deviation is about one spacing
    spare = np.empty_like(later)
    ours, copy = best_times(step, lambda: np.copyto(spare, later), repeats=20)
    line, share = np.polynomial.hermite_e.hermegauss(5)
    index = np.indices((5, 5, 5)).reshape(3, -1)
    plain = duration(_plain(scheme, later, line[index], (share / share.sum())[index].prod(axis=0)))
    case = "Tuned step, 128³ points, 4 regimes, correlated"
    yield Line(case, f"{seconds(ours)}; a plain loop over 125 nodes {seconds(plain)}", plain / ours, 30)
    yield Line(case, f"{seconds(ours)}; a copy {seconds(copy)}", ours / copy, 15, most=True)


def general_step() -> Iterator[Line]:
    scheme, later, step = _step(48, lambda name: f"0.6 + 0.4 / (1 + {name}^2)", "xyz", 60)
    assert scheme.transitions[0].kind == "general"
    loops = {"cubic, as ours": _plain_cubic_step, "linear": _plain_step}
    ours, *plain = best_times(
        step, *(_plain(scheme, later, *weights.hermite(3), loop) for loop in loops.values())
    )
    for name, span in zip(loops, plain, strict=True):
        detail = f"{seconds(ours)}; a plain loop on the same nodes ({name}) {seconds(span)}"
        yield Line("General step, 48³ points, state-dependent volatility", detail, span / ours, 5)


def search() -> Iterator[Line]:
    import faiss
    from scipy.spatial import cKDTree

    faiss.omp_set_num_threads(1)
    rng = np.random.default_rng(0)
    for d in (2, 5, 10):  # with fewer points, faiss takes a far slower path
        nodes, points = rng.standard_normal((500, d)), rng.standard_normal((200_000, d))
        (index := faiss.IndexFlatL2(d)).add(nodes.astype("float32"))
        tree, ours, columns, singles = (
            cKDTree(nodes),
            nearest.Nearest(nodes),
            points.T.copy(),
            points.astype("float32"),
        )
        assert np.array_equal(ours(columns), tree.query(points)[1])
        calls = partial(ours, columns), partial(index.search, singles, 1), partial(tree.query, points)
        times = [span / len(points) * 1e9 for span in best_times(*calls, repeats=6)]
        detail = "{:.0f} ns; faiss (single precision) {:.0f} ns, cKDTree {:.0f} ns".format(*times)
        yield Line(f"Nearest of 500 nodes, d = {d}", detail, min(times[1:]) / times[0], 1.5)


def vectorised() -> Iterator[Line]:
    """Compile each hot loop afresh, for the types that a solve used, and look for packed arithmetic."""
    _step(16, lambda name: 1.0, "xy", 40), _step(16, lambda name: f"1 + {name}^2 / 9", "xy", 40)
    dswitch.solve(dswitch.load("ten-factor"), dswitch.Marginal(paths=256, nodes=1000), progress=False)
    _step(16, lambda name: 1.0, "xyz", 40)
    linear.exponential(np.zeros(1))
    hot = [kernels.smooth, kernels.across, kernels.along, kernels.gather, choice._choose, nearest._scan]
    hot += [regression.accumulate, regression.evaluate, linear._affine, linear._exponential]
    found = 0
    for kernel in hot:
        fresh = numba.njit(kernel.signatures[0], error_model="numpy")(kernel.py_func)
        code = fresh.inspect_asm(kernel.signatures[0])
        found += bool(re.search(r"v?(fmadd\d+|mul|add|sub)p[sd]\b.*[yz]mm|fml[as]\s+v\d+\.[24][sd]", code))
    yield Line("Hot loops with wide vector arithmetic", f"of {len(hot)}, in their assembly", found, len(hot))
