"""A dense matrix on one axis of an array. It does not use BLAS, whose bits depend on the array's shape."""

import numpy as np

from dswitch.numerics.simd import LANES, fma, kernel, load, load_first, peek, plain, splat, store, store_lanes

_ROWS = 6  # that are summed at once. With a vector each, they fill the registers of AVX2.


class DenseMatrix:
    """Kept in groups of rows. Columns that are zero at either end of a group are skipped."""

    def __init__(self, matrix: np.ndarray) -> None:
        self._rows, columns = matrix.shape
        padded = np.zeros((-(-self._rows // _ROWS) * _ROWS, columns))
        padded[: self._rows] = matrix
        self._groups = plain(padded.reshape(-1, _ROWS, columns).transpose(0, 2, 1))  # (group, column, row)
        is_used = np.count_nonzero(self._groups, axis=2) > 0
        self._spans = np.column_stack([is_used.argmax(axis=1), columns - is_used[:, ::-1].argmax(axis=1)])

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The matrix times the middle axis of values (outer, column, inner)."""
        out = np.empty((len(values), self._rows, values.shape[2]))
        _apply(self._groups, self._spans, plain(values), out)
        return out


@kernel
def _apply(groups: np.ndarray, spans: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    (_, columns, inner), rows = values.shape, out.shape[1]
    strip = np.empty(columns * LANES)  # a vector of each column, side by side in the nearest cache
    for outer in range(len(values)):
        for p in range(0, inner, LANES):
            for c in range(columns):
                store(strip, c * LANES, load_first(values, (outer * columns + c) * inner + p, inner - p))
            for group in range(len(groups)):
                s0 = s1 = s2 = s3 = s4 = s5 = splat(0.0)
                for c in range(spans[group, 0], spans[group, 1]):
                    v, at = load(strip, c * LANES), (group * columns + c) * _ROWS
                    s0 = fma(splat(peek(groups, at)), v, s0)
                    s1 = fma(splat(peek(groups, at + 1)), v, s1)
                    s2 = fma(splat(peek(groups, at + 2)), v, s2)
                    s3 = fma(splat(peek(groups, at + 3)), v, s3)
                    s4 = fma(splat(peek(groups, at + 4)), v, s4)
                    s5 = fma(splat(peek(groups, at + 5)), v, s5)
                for row, total in enumerate((s0, s1, s2, s3, s4, s5), group * _ROWS):
                    if row < rows:
                        store_lanes(out, (outer * rows + row) * inner + p, inner - p, total)
