"""The figure of a result with a stock: its value, its level's fan, and where to buy and to sell."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from dswitch.control.stock import StockControl
from dswitch.policy import figures
from dswitch.policy.boundaries import TRADES, choices, mesh
from dswitch.policy.picture import INCHES, REGION_DATES, Picture
from dswitch.process.points import Points

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TRADE_COLOURS = ("#d55e00", "#dde2e7", "#0072b2")
_BANDS = ((0.05, 0.95), (0.25, 0.75))
_POINTS, _LEVELS = 160, 120  # of a region
_FEW_LEVELS = 12  # of a grid, each of which gets a mark
_MOST_CYCLES, _SHOWN_CYCLES = 12, 6  # of filling and emptying: with more than the first, the second is drawn


class StockPicture(Picture):
    """With one regime, regions are coloured by the trade. With several, by the regime."""

    def draw(self) -> Figure:
        from matplotlib.figure import Figure

        assert isinstance(self.rule.control, StockControl)
        self.control, self.drawn = self.rule.control, self.drawn[:1]
        self.by_trade = len(self.colours) == 1
        self.sample = self.simulation.isel(sample=self._typical_path())
        self.shown = self._dates_to_show()
        self.choices_drawn: set[int] = set()
        figure = Figure(figsize=INCHES, layout="constrained")
        upper, lower = figure.subfigures(2, 1, squeeze=False)[:, 0]
        value, path, fan = upper.subplots(1, 3)
        self._draw_value(value)
        self._draw_path(path)
        self._draw_fan(fan)
        regimes = self._regimes_with_a_choice()
        *panels, over_time = lower.subplots(1, len(regimes) + 1, squeeze=False)[0]
        self._draw_regions(dict(zip(regimes, panels, strict=True)))
        self._draw_regions_over_time(over_time)
        names = TRADES if self.by_trade else self.problem.regime_names
        listed = sorted(self.choices_drawn) if self.by_trade and self.choices_drawn else range(len(names))
        self._draw_legend(figure, {names[i]: self._palette[i] for i in listed})
        figures.keep_text_literal(figure)
        return figure

    @property
    def _palette(self) -> list[Any]:
        return list(_TRADE_COLOURS) if self.by_trade else self.colours

    def _dates_to_show(self) -> slice:
        """All of them, unless the stock turns over too often to be seen: then some around the chosen date."""
        span, dates = np.ptp(self.control.levels.grid), self.solution.dates
        cycles = np.abs(np.diff(self.sample["stock"].values)).sum() / (2 * span) if span else 0.0
        length = round(dates * _SHOWN_CYCLES / cycles) if cycles > _MOST_CYCLES else dates
        first = min(max(self.date - length // 2, 0), dates - length)
        return slice(first, first + length + 1)

    def _draw_value(self, axes: Axes) -> None:
        """Each regime's value against the level, with the states where they are held."""
        rows = self._decide(self.date, self.base[:, None]).value
        values = self.control.by_regime_and_level(self.date, rows, np.nan)[..., 0]
        for own, colour in zip(values, ["black"] if self.by_trade else self.colours, strict=True):
            axes.plot(
                self.control.levels.grid, own, color=colour, marker="." if len(own) < _FEW_LEVELS else ""
            )
        title = f"Value at {self._date_label()}, {self._held_label(self.drawn[0])}"
        axes.set(title=title, xlabel=self.control.stock.name, ylabel="value")
        axes.locator_params(axis="x", nbins=4)  # levels are often long numbers

    def _draw_path(self, axes: Axes) -> None:
        """One path of the level, and of the price at which it trades."""
        times, level = self.times.values[self.shown], self.sample["stock"].values[self.shown]
        axes.fill_between(times, level, step="pre", color=_TRADE_COLOURS[2], alpha=0.35, linewidth=0)
        axes.set(title="One path", ylabel=f"{self.control.stock.name} (shaded)")
        right, (label, price) = axes.twinx(), self._price_on_path()
        right.plot(times[:-1], price, color="black", linewidth=1)
        right.set(ylabel=label)
        self._label_time(axes)

    def _price_on_path(self) -> tuple[str, np.ndarray]:
        """A label, and values by date: of `sell`, or `buy` if only that varies, or else the drawn state."""
        stock, walker = self.control.stock, self.rule.walker
        states = self.sample["state"].values[self.shown][:-1]  # nothing is traded at the horizon
        for side, label, price in ((1, "sell price", stock.sell), (0, "buy price", stock.buy)):
            if price.uses:
                points = (Points(walker.dynamics, walker.dynamics.from_user(x[:, None])) for x in states)
                dated = enumerate(points, self.shown.start)
                return label, np.array([self.control.prices(at, walker.time(k))[side, 0] for k, at in dated])
        return self.problem.state_names[self.drawn[0]], states[:, self.drawn[0]]

    def _draw_fan(self, axes: Axes) -> None:
        """The mean level, within the middle half and the middle 90% of the paths, and the feasible range."""
        times, quantiles, limits = self.times.values, self.simulation["stock_quantiles"], self.control.limits
        for band in _BANDS:
            low, high = (quantiles.sel(level=share).values for share in band)
            axes.fill_between(times, low, high, color=_TRADE_COLOURS[2], alpha=0.25, linewidth=0)
        axes.plot(times, self.simulation["mean_stock"].values, color="black", linewidth=1)
        axes.plot(times, limits.low, times, limits.high, color="grey", linestyle=":", linewidth=1)
        axes.set(title="Mean, 50% and 90% bands", ylabel=self.control.stock.name)
        self._label_time(axes)

    def _draw_regions(self, panels: dict[int, Axes]) -> None:
        """For each current regime, the choice by level and state."""
        line, grid = self._line(self.drawn[0], _POINTS), self.control.levels.grid
        levels = grid if len(grid) <= _LEVELS else grid[np.linspace(0, len(grid) - 1, _LEVELS).astype(int)]
        decision = self._decide(self.date, mesh(self.base, self.drawn, [line.method]))
        found = np.stack([choices(self.rule, decision, np.full(_POINTS, level)) for level in levels], axis=1)
        for regime, axes in panels.items():
            self._colour(axes, _edges(levels), line.user, found[regime])
            where = "" if self.by_trade else f" in {self.problem.regime_names[regime]}"
            axes.set(title=f"What to do{where} at {self._date_label()}", xlabel=self.control.stock.name)

    def _draw_regions_over_time(self, axes: Axes) -> None:
        """The choice by date and state, at the median level of each date."""
        line, last = self._line(self.drawn[0], _POINTS), self.shown.stop - 2
        points, median = (
            mesh(self.base, self.drawn, [line.method]),
            self.simulation["stock_quantiles"].sel(level=0.5).values,
        )
        dates = np.unique(np.linspace(self.shown.start, last, REGION_DATES).round().astype(int))
        dates = dates[dates >= min(self.rule.first_date_with_grid, last)]
        regime = self.problem.regime_names.index(self.first_regime)
        found = [
            choices(self.rule, self._decide(k, points), np.full(_POINTS, median[k]))[regime]
            for k in dates.tolist()
        ]
        # A choice is drawn from its own date until the next.
        self._colour(axes, self.times.values[[*dates, last + 1]], line.user, np.array(found))
        where = "" if self.by_trade else f" in {self.first_regime}"
        axes.set(title=f"What to do{where} at the median level")
        self._label_time(axes)

    def _label_time(self, axes: Axes) -> None:
        super()._label_time(axes)
        axes.set(xlim=self.times.values[self.shown][[0, -1]])

    def _colour(self, axes: Axes, edges: np.ndarray, up: np.ndarray, found: np.ndarray) -> None:
        """Choices (between edges, up). Where the limits cannot be met, it stays white."""
        from matplotlib.colors import ListedColormap

        shown = np.ma.masked_where(found < 0, found % len(TRADES) if self.by_trade else found // len(TRADES))
        palette = ListedColormap(self._palette)
        axes.pcolormesh(
            edges, _edges(up), shown.T, cmap=palette, vmin=-0.5, vmax=palette.N - 0.5, rasterized=True
        )
        axes.set(ylabel=self.problem.state_names[self.drawn[0]])
        self.choices_drawn.update(np.unique(shown.compressed()).tolist())


def _edges(centres: np.ndarray) -> np.ndarray:
    """Of cells around rising points. The outer cells end at the outer points."""
    if len(centres) == 1:
        return centres[0] + np.array([-0.5, 0.5])
    return np.concatenate([centres[:1], (centres[1:] + centres[:-1]) / 2, centres[-1:]])
