"""The step of a block where there is a stock. Only the choice at a date differs from `step.Block`'s."""

import math
from collections.abc import Container

import numpy as np

from dswitch.control.choice import Decision
from dswitch.control.costs import Costs
from dswitch.control.stock import PRICES_AT_ONCE, OnGrid, StockControl, Trade
from dswitch.markovian import kinks, weights
from dswitch.markovian.lattice import Box
from dswitch.markovian.scheme import Scheme
from dswitch.markovian.step import Block, InitialValues, Record
from dswitch.markovian.stock.kinks import correct_moves
from dswitch.process.points import Points

_NO_POLICY = np.empty((0, 0), np.int16)


class StockBlock(Block):
    """The best moves are tracked only on the steps that are `saved`."""

    def __init__(self, scheme: Scheme, box: Box, saved: Container[int]) -> None:
        super().__init__(scheme, box)
        assert isinstance(scheme.control, StockControl)
        self._control, self._saved = scheme.control, saved
        self._points = Points(scheme.dynamics, scheme.lattice.mesh(self.wide))
        self._priced, self._prices = range(0), np.empty(0)
        is_timed = any(cost.uses & {"t", self._control.stock.name} for cost in self._cost_list)
        self._grid_costs: Costs | None = None if is_timed else self._control.grid_costs(self._points, 0)

    def switch(self, k: int, continuation: np.ndarray, record: Record) -> np.ndarray:
        scheme, control = self.scheme, self._control
        if not scheme.is_decision(k):
            return continuation.reshape(self.shape)[self.own]
        date = k * scheme.dates // scheme.steps
        prices, costs = self._prices_at(date), self._grid_costs or control.grid_costs(self._points, date)
        found = control.choose(date, continuation, prices, costs, with_moves=k in self._saved)
        trade = Trade(date, self._points, prices, found.move)
        record(k, Decision(continuation, found.value, found.policy, costs, trade))
        resolved, frame = self._frame(k)
        if resolved:
            self._correct_kinks(found, continuation, trade, frame)
        return found.value.reshape(self.shape)[self.own]

    def _correct_kinks(
        self, found: OnGrid, continuation: np.ndarray, trade: Trade, frame: np.ndarray
    ) -> None:
        """Those of the switch, with the level as one more axis, and then those of the moves."""
        control, modes, k = self._control, self._control.regime_modes, trade.k
        if (switch := found.switch) is not None:
            frame_with_level = np.column_stack([[len(control.levels), found.value.shape[1], 0], frame])
            value = found.value[: control.value_rows].reshape(len(modes), -1)
            kinks.correct(
                value,
                switch.policy,
                switch.continuation,
                modes.regime,
                modes.target,
                *switch.costs,
                frame_with_level,
            )
        if control.has_free_moves:
            policy = _NO_POLICY if switch is None else found.policy
            rows = (
                found.value,
                policy,
                continuation,
                control.reach.barred[k + 1],
                modes.regime,
                modes.target,
            )
            correct_moves(*rows, *control.reach.spans(k), trade.prices, frame)

    def initial_values(self, continuation: np.ndarray) -> InitialValues:
        """At the initial level, for the regimes from which the limits can be met."""
        scheme, control = self.scheme, self._control
        there = weights.interpolate(
            continuation, scheme.start(), scheme.lattice.geometry, np.array(self.wide)
        )
        decision = control.switch(there, Points(scheme.dynamics, scheme.initial_state()), 0.0)
        best = control.act(control.start(control.feasible_starts, 1), decision).value
        assert best is not None
        return InitialValues(best[:, 0], best[:, 0])

    def _prices_at(self, date: int) -> np.ndarray:
        """Buy and sell (side, point). A small lattice works out those of many earlier dates with them."""
        if date not in self._priced:
            shape = self.shape[1:]
            self._priced = range(max(date + 1 - max(PRICES_AT_ONCE // math.prod(shape), 1), 0), date + 1)
            self._prices = self._control.prices_on_dates(self._priced, self._points.x, shape)
        return np.asarray(self._prices[date - self._priced.start])
