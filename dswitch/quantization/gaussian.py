"""Optimal quantizers of N(0, I_d): computed here and cached, or read from a Pagès-Printems file.

An n-point quantizer is optimal if it minimises the distortion, E[min_i |Z - x_i|²]. Each node is then the
mean of Z over its cell, and its weight is the cell's probability.
"""

import contextlib
import os
import tempfile
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dswitch.errors import InputError
from dswitch.inputs.text import read_text
from dswitch.numerics.caches import cache_folder
from dswitch.quantization.optimising import by_learning, by_newton

_LARGEST_FILE = 2**28  # bytes
_ERROR_COLUMNS = 2  # that a file may have after the coordinates
_WEIGHT_SLACK = 1e-3  # by which a file's weights, which are rounded, may miss a sum of 1
_MOMENT_SLACK = 0.02  # by which its mean may miss 0, and its variance exceed 1
_CACHED_WEIGHT_SLACK = 1e-9


class Quantizer(NamedTuple):
    nodes: np.ndarray  # (node, axis)
    weights: np.ndarray


@lru_cache(maxsize=256)
def optimal(n: int, d: int) -> Quantizer:
    """The n-point quantizer. Those of two or more dimensions take seconds, and are kept on disk."""
    if n == 1 or d == 0:
        return Quantizer(np.zeros((1, d)), np.ones(1))
    if d == 1:
        return Quantizer(*by_newton(n))
    folder = os.environ.get("DSWITCH_CACHE") or cache_folder()  # the first may be read-only, and filled
    if folder is None:
        return Quantizer(*by_learning(n, d))
    path = Path(folder, f"normal-1-{n}-{d}.npy")
    with contextlib.suppress(OSError, ValueError, EOFError):
        table = np.load(path)
        is_whole = table.shape == (n, d + 1) and np.isfinite(table).all()
        if is_whole and abs(table[:, 0].sum() - 1) < _CACHED_WEIGHT_SLACK:
            return Quantizer(table[:, 1:].copy(), table[:, 0].copy())
    found = Quantizer(*by_learning(n, d))
    with contextlib.suppress(OSError):  # a cache that cannot be written only costs time
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, suffix=".partial", delete=False) as file:
            np.save(file, np.column_stack([found.weights, found.nodes]))
        os.replace(file.name, path)
    return found


def read_grid(path: Path, d: int) -> Quantizer:
    """Rows of a weight, d coordinates and up to two error columns; a last row of weight 0 is a summary."""
    rows = []
    for number, line in enumerate(read_text(path, limit=_LARGEST_FILE).splitlines(), 1):
        if not line.strip():
            continue
        try:
            row = [float(cell) for cell in line.split()]
        except ValueError:
            raise InputError(
                f"{path}, row {number}: expected numbers that are separated by spaces."
            ) from None
        if row[0] == 0:
            continue
        if not (0 <= len(row) - (d + 1) <= _ERROR_COLUMNS and row[0] > 0 and np.isfinite(row).all()):
            raise InputError(
                f"{path}, row {number}: expected a positive weight, "
                f"{d} coordinates (one for each noisy state) "
                f"and at most two error columns, and found {len(row)} numbers. Use a grid of dimension {d}."
            )
        rows.append(row[: d + 1])
    table = np.array(rows).reshape(-1, d + 1)
    weights, nodes = table[:, 0], table[:, 1:]
    if abs(weights.sum() - 1) > _WEIGHT_SLACK:
        raise InputError(f"{path}: the weights add up to {weights.sum():.6g}, not 1. Rows may be missing.")
    mean, variance = weights @ nodes, weights @ nodes**2
    if (np.abs(mean) > _MOMENT_SLACK).any() or (variance > 1 + _MOMENT_SLACK).any():
        raise InputError(
            f"{path}: this is no grid of the standard normal law in {d} dimensions. Check its dimension."
        )
    return Quantizer(nodes.copy(), weights / weights.sum())
