"""The figure of a result with a stock: its value, its level's fan, and where to buy and to sell."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from dswitch.control.stock import StockControl
from dswitch.policy import figures
from dswitch.policy.boundaries import TRADES, choices, mesh
from dswitch.policy.picture import INCHES, REGION_DATES, Picture

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TRADE_COLOURS = ("#d55e00", "#dde2e7", "#0072b2")
_BANDS = ((0.05, 0.95), (0.25, 0.75))
_POINTS, _LEVELS = 160, 120  # of a region


class StockPicture(Picture):
    """With one regime, regions are coloured by the trade. With several, by the regime."""

    def draw(self) -> Figure:
        from matplotlib.figure import Figure

        assert isinstance(self.rule.control, StockControl)
        self.control, self.drawn = self.rule.control, self.drawn[:1]
        self.by_trade = len(self.colours) == 1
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
        self._draw_legend(figure, dict(zip(names, self._palette, strict=True)))
        figures.keep_text_literal(figure)
        return figure

    @property
    def _palette(self) -> list[Any]:
        return list(_TRADE_COLOURS) if self.by_trade else self.colours

    def _draw_value(self, axes: Axes) -> None:
        """Each regime's value against the level, with the states where they are held."""
        rows = self._decide(self.date, self.base[:, None]).value
        values = self.control.by_regime_and_level(self.date, rows, np.nan)[..., 0]
        for own, colour in zip(values, ["black"] if self.by_trade else self.colours, strict=True):
            axes.plot(self.control.levels.grid, own, color=colour, marker="." if len(own) < 12 else "")
        title = f"Value at {self._date_label()}, {self._held_label(self.drawn[0])}"
        axes.set(title=title, xlabel=self.control.stock.name, ylabel="value")

    def _draw_path(self, axes: Axes) -> None:
        """One path of the level, and of the state that is drawn."""
        sample, times = self.simulation.isel(sample=self._typical_path()), self.times.values
        axes.fill_between(
            times, sample["stock"].values, step="pre", color=_TRADE_COLOURS[2], alpha=0.35, linewidth=0
        )
        axes.set(title="One path", ylabel=f"{self.control.stock.name} (shaded)")
        right = axes.twinx()
        right.plot(times, sample["state"].values[:, self.drawn[0]], color="black", linewidth=1)
        right.set(ylabel=self.problem.state_names[self.drawn[0]])
        self._label_time(axes)

    def _draw_fan(self, axes: Axes) -> None:
        """The mean level, within the middle half and the middle 90% of the paths, and the feasible range."""
        times, quantiles, limits = self.times.values, self.simulation["stock_quantiles"], self.control.limits
        for band in _BANDS:
            low, high = (quantiles.sel(level=share).values for share in band)
            axes.fill_between(times, low, high, color=_TRADE_COLOURS[2], alpha=0.25, linewidth=0)
        axes.plot(times, self.simulation["mean_stock"].values, color="black", linewidth=1)
        axes.plot(times, limits.low, times, limits.high, color="grey", linestyle=":", linewidth=1)
        axes.set(title="Mean level, 50% and 90% bands, limits", ylabel=self.control.stock.name)
        self._label_time(axes)

    def _draw_regions(self, panels: dict[int, Axes]) -> None:
        """For each current regime, the choice by level and state."""
        line, grid = self._line(self.drawn[0], _POINTS), self.control.levels.grid
        levels = grid if len(grid) <= _LEVELS else grid[np.linspace(0, len(grid) - 1, _LEVELS).astype(int)]
        decision = self._decide(self.date, mesh(self.base, self.drawn, [line.method]))
        found = np.stack([choices(self.rule, decision, np.full(_POINTS, level)) for level in levels], axis=1)
        for regime, axes in panels.items():
            self._colour(axes, levels, line.user, found[regime])
            where = "" if self.by_trade else f" in {self.problem.regime_names[regime]}"
            axes.set(title=f"What to do{where} at {self._date_label()}", xlabel=self.control.stock.name)

    def _draw_regions_over_time(self, axes: Axes) -> None:
        """The choice by date and state, at the median level of each date."""
        line, last = self._line(self.drawn[0], _POINTS), self.solution.dates - 1
        points, median = (
            mesh(self.base, self.drawn, [line.method]),
            self.simulation["stock_quantiles"].sel(level=0.5).values,
        )
        dates = np.unique(np.linspace(0, last, REGION_DATES).round().astype(int))
        dates = dates[dates >= min(self.rule.first_date_with_grid, last)]
        regime = self.problem.regime_names.index(self.first_regime)
        found = [
            choices(self.rule, self._decide(k, points), np.full(_POINTS, median[k]))[regime]
            for k in dates.tolist()
        ]
        self._colour(axes, self.times.values[dates], line.user, np.array(found))
        where = "" if self.by_trade else f" in {self.first_regime}"
        axes.set(title=f"What to do{where} at the median level")
        self._label_time(axes)

    def _colour(self, axes: Axes, across: np.ndarray, up: np.ndarray, found: np.ndarray) -> None:
        """Choices (across, up). Where the limits cannot be met, it stays white."""
        from matplotlib.colors import ListedColormap

        shown = np.ma.masked_where(found < 0, found % len(TRADES) if self.by_trade else found // len(TRADES))
        palette = ListedColormap(self._palette)
        axes.pcolormesh(across, up, shown.T, cmap=palette, vmin=-0.5, vmax=palette.N - 0.5, rasterized=True)
        axes.set(ylabel=self.problem.state_names[self.drawn[0]])
