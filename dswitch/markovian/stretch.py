"""One block's work in one stretch of steps: reading the checkpoint, stepping, and writing what is kept."""

from dataclasses import dataclass

import numpy as np

from dswitch.control.choice import Decision
from dswitch.errors import InputError
from dswitch.markovian.lattice import Box, within
from dswitch.markovian.scheme import Scheme
from dswitch.markovian.step import Block, InitialValues, SwitchingBlock
from dswitch.markovian.stock.step import StockBlock
from dswitch.runtime.run import read_checkpoint
from dswitch.store.workspace import Array


@dataclass
class Stretch:
    """What the tasks of one stretch share."""

    scheme: Scheme
    dates: range  # falling
    source: Array | None  # the checkpoint of the date after them; None if they start at the horizon
    target: Array | None  # the checkpoint of the last of them; None if that is date 0
    fields: list[Array] | None  # as `Layout.fields` lists them
    saved: dict[int, int]  # for each of the dates that is kept, its index in the fields
    dates_per_chunk: int  # of the fields
    every_date: Array | None = None  # for the continuation value at every decision date, if that is kept

    def keep(self, k: int, continuation: np.ndarray, box: Box) -> None:
        """Write C (mode, *box) to `every_date`, if it belongs there."""
        scheme = self.scheme
        if self.every_date is not None and k < scheme.steps and scheme.is_decision(k):
            self.every_date[(k * scheme.dates // scheme.steps, slice(None), *within(box))] = continuation

    def block(self, box: Box) -> Block:
        has_stock = self.scheme.dynamics.problem.stock is not None
        return StockBlock(self.scheme, box, self.saved) if has_stock else Block(self.scheme, box)

    def read(self, window: Box) -> np.ndarray:
        """The values (mode, *window) that the stretch starts from."""
        assert self.source is not None
        return read_checkpoint(self.source, (slice(None), *within(window)))


class Recorder:
    """Writes a block's dates to the result, a whole chunk at a time, and notes the initial values."""

    def __init__(self, stretch: Stretch, block: SwitchingBlock) -> None:
        self._stretch, self._block, self._region = stretch, block, (slice(None), *within(block.box))
        self._outside = stretch.scheme.outside(block.box) if stretch.saved else None
        self._waiting: list[list[np.ndarray]] = []  # dates that are not yet written, the latest first
        self._index = 0  # of the earliest of those
        self.initial: InitialValues | None = None

    def __call__(self, k: int, decision: Decision) -> None:
        stretch, block = self._stretch, self._block
        if k == 0 and block.holds_start():
            self.initial = block.initial_values(decision.continuation)
        if stretch.every_date is not None:
            stretch.keep(k, decision.continuation.reshape(block.shape)[block.own], block.box)
        if stretch.fields is None or k not in stretch.saved:
            return

        def own(rows: np.ndarray) -> np.ndarray:
            return rows.reshape(block.shape)[block.own]

        parts = stretch.scheme.control.saved(k * stretch.scheme.dates // stretch.scheme.steps, decision, own)
        if self._outside is not None:
            parts = [
                np.where(self._outside, np.nan, parts[0]),
                np.where(self._outside, np.int16(-1), parts[1]),
            ]
        parts.append(own(decision.continuation))
        self._index = stretch.saved[k]
        if stretch.dates_per_chunk == 1:
            for array, part in zip(stretch.fields, parts, strict=True):
                array[(self._index, ..., *self._region[1:])] = part
            return
        self._waiting.append([part.copy() for part in parts])
        if self._index % stretch.dates_per_chunk == 0:
            self._flush()

    def close(self, values: np.ndarray) -> InitialValues | None:
        """End the stretch: write its checkpoint, or at date 0 give the initial values if they lie here."""
        stretch = self._stretch
        check_finite(stretch.scheme, values, stretch.dates[-1])
        self._flush()
        if stretch.target is not None:
            stretch.target[self._region] = values
        return self.initial

    def _flush(self) -> None:
        if self._stretch.fields is None or not self._waiting:
            return
        dates = slice(self._index, self._index + len(self._waiting))
        for array, parts in zip(
            self._stretch.fields, zip(*reversed(self._waiting), strict=True), strict=True
        ):
            array[(dates, ..., *self._region[1:])] = np.stack(parts)
        self._waiting = []


def check_finite(scheme: Scheme, values: np.ndarray, k: int) -> None:
    """Refuse values (mode, *box) at date k that have overflowed."""
    if np.isfinite(values).all():
        return
    mode = int(np.argmin(np.isfinite(values).reshape(len(values), -1).all(axis=1)))
    regime = scheme.dynamics.problem.regimes[scheme.modes.regime[mode]].name
    raise InputError(
        f"regime.{regime}: its value is NaN or infinite by t = {scheme.time(k):.4g}. "
        "A profit, gain or cost overflows, or a drift explodes. Rescale it, or bound the states."
    )
