"""Optimal quantizers of N(0, I_d): computed here and cached, or read from a Pagès-Printems file."""

import contextlib
import itertools
import math
import os
import tempfile
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dswitch.errors import InputError, RunError
from dswitch.inputs.text import read_text
from dswitch.numerics.caches import cache_folder
from dswitch.quantization import clvq


class Quantizer(NamedTuple):
    nodes: np.ndarray  # (node, axis)
    weights: np.ndarray


@lru_cache(maxsize=256)
def optimal(n: int, d: int) -> Quantizer:
    """The n-point quantizer. Those of two or more dimensions take seconds, and are kept on disk."""
    if n == 1 or d == 0:
        return Quantizer(np.zeros((1, d)), np.ones(1))
    if d == 1:
        return _newton(n)
    folder = os.environ.get("DSWITCH_CACHE") or cache_folder()  # the first may be read-only, and filled
    if folder is None:
        return _learn(n, d)
    path = Path(folder, f"normal-1-{n}-{d}.npy")
    with contextlib.suppress(OSError, ValueError, EOFError):
        table = np.load(path)
        if table.shape == (n, d + 1) and np.isfinite(table).all() and abs(table[:, 0].sum() - 1) < 1e-9:
            return Quantizer(table[:, 1:].copy(), table[:, 0].copy())
    found = _learn(n, d)
    with contextlib.suppress(OSError):  # a cache that cannot be written only costs time
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, suffix=".partial", delete=False) as file:
            np.save(file, np.column_stack([found.weights, found.nodes]))
        os.replace(file.name, path)
    return found


def read_grid(path: Path, d: int) -> Quantizer:
    """Rows of a weight, d coordinates and up to two error columns; a last row of weight 0 is a summary."""
    rows = []
    for number, line in enumerate(read_text(path, limit=2**28).splitlines(), 1):
        if not line.strip():
            continue
        try:
            row = [float(cell) for cell in line.split()]
        except ValueError:
            raise InputError(
                f"{path}, row {number}: expected numbers that are separated by spaces."
            ) from None
        if row[0] != 0 and not (d + 1 <= len(row) <= d + 3 and row[0] > 0 and np.isfinite(row).all()):
            raise InputError(
                f"{path}, row {number}: expected a positive weight, "
                f"{d} coordinates (one for each noisy state) "
                f"and at most two error columns, and found {len(row)} numbers. Use a grid of dimension {d}."
            )
        if row[0] != 0:
            rows.append(row[: d + 1])
    table = np.array(rows).reshape(-1, d + 1)
    weights, nodes = table[:, 0], table[:, 1:]
    if abs(weights.sum() - 1) > 1e-3:
        raise InputError(f"{path}: the weights add up to {weights.sum():.6g}, not 1. Rows may be missing.")
    mean, variance = weights @ nodes, weights @ nodes**2
    if (np.abs(mean) > 0.02).any() or (variance > 1.02).any():
        raise InputError(
            f"{path}: this is no grid of the standard normal law in {d} dimensions. Check its dimension."
        )
    return Quantizer(nodes.copy(), weights / weights.sum())


def _newton(n: int) -> Quantizer:
    """Solve x_i = E[Z | cell i]; the distortion's Hessian is tridiagonal."""
    from scipy.linalg import solve_banded
    from scipy.special import erfcx, ndtri

    offsets, shares = np.polynomial.legendre.leggauss(16)
    x = math.sqrt(3) * ndtri((np.arange(n) + 1.0) / (n + 1))
    for _ in range(200):
        edges, gaps = (x[1:] + x[:-1]) / 2, np.diff(x)
        density = np.exp(-(edges**2) / 2) / math.sqrt(2 * math.pi)
        # Quadrature relative to each node: differences of the closed forms would cancel to 1e-8.
        half = np.diff(edges)[:, None] / 2
        away = (gaps[1:] - gaps[:-1])[:, None] / 4 + half * offsets
        mass = half * shares * np.exp(-((x[1:-1, None] + away) ** 2) / 2) / math.sqrt(2 * math.pi)
        tail = density[-1] * math.sqrt(math.pi / 2) * erfcx(edges[-1] / math.sqrt(2))
        weights = np.concatenate([[tail], mass.sum(axis=1), [tail]])
        outer = density[-1] - x[-1] * tail
        pull = np.concatenate([[-outer], (mass * away).sum(axis=1), [outer]])
        link = -gaps * density / 4
        bands = np.array(
            [np.append(0, link), weights + np.append(0, link) + np.append(link, 0), np.append(link, 0)]
        )
        move = solve_banded((1, 1), bands, pull)
        move = (move - move[::-1]) / 2
        if np.abs(move).max() < 1e-11:
            return Quantizer((x + move)[:, None], weights / weights.sum())
        x = x + move / max(1, 2 * np.abs(np.diff(move) / gaps).max())
    raise RunError(f"Newton's method did not find the {n}-point quantizer. Use fewer points.")


def _learn(n: int, d: int) -> Quantizer:
    """CLVQ, then Lloyd steps on fresh samples. Small grids have distinct local optima, so several start."""
    rng = np.random.default_rng([n, d])
    size = min(max(300 * n, 2**17), 2**20)

    def sample(count: int) -> np.ndarray:
        half = rng.standard_normal((d, count // 2))
        return np.hstack([half, -half])

    starts = [clvq.seed_nodes(sample(size), n, rng) for _ in range(6 if n <= 32 else 1)]
    if d == 2:  # a sunflower with the optimal density is close to the hexagonal optimum
        seeds = np.arange(n)
        spiral = (
            2
            * np.sqrt(-np.log(1 - (seeds + 0.5) / (n + 4)))
            * np.exp(1j * math.pi * (3 - math.sqrt(5)) * seeds)
        )
        starts[0] = np.column_stack([spiral.real, spiral.imag])
    for i, nodes in enumerate(starts):
        shares = np.geomspace(0.2, 0.004, 25 if n > 32 else 5)
        for first, last in itertools.pairwise(shares):
            starts[i] = nodes = clvq.compete(nodes, sample(size)[:, rng.permutation(size)], first, last)
    trial = sample(size)
    nodes = min(starts, key=lambda nodes: clvq.tally(nodes, trial).errors.sum())
    for shards in (2, 2, 4, 8):
        cells = clvq.add_tallies(*(clvq.tally(nodes, sample(size)) for _ in range(shards)))
        nodes = cells.centroids(nodes)
    return Quantizer(nodes, cells.counts / cells.counts.sum())
