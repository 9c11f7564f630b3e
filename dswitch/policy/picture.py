"""The figure of a result: its value, its switching regions, and the policy at work.

Matplotlib is slow to import, so each function imports what it needs of it.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dswitch.control.choice import Decision
from dswitch.inputs import keys
from dswitch.policy import figures, simulate
from dswitch.policy.boundaries import mesh, section
from dswitch.policy.decide import decision
from dswitch.policy.given import kept_paths
from dswitch.policy.solution import Solution

if TYPE_CHECKING:
    from distributed import Client
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A grey, and then Okabe and Ito's colours, which readers with colour blindness can tell apart.
_COLOURS = ("#8d99a6", "#e69f00", "#0072b2", "#009e73", "#cc79a7", "#d55e00", "#56b4e9", "#f0e442")
INCHES = (12, 7)
_MOST_REGION_PANELS = 6
_MOST_LEGEND_COLUMNS = 8
_MOST_STATES_NAMED = 6  # in the legend's note on the slice
_MOST_TIME_TICKS = 6
_PATHS = 2000
_VALUE_POINTS = 200  # along the curve of values
REGION_POINTS = 240  # along each state of a switching region
REGION_DATES = 400
_QUANTILES = (0.002, 0.998)  # of the simulated states, between which an unbounded state is drawn
_LEAST_HALF_WIDTH = 1e-6  # of the axis of a state that never moves, relative to its value


class _Line(NamedTuple):
    """Evenly spaced values of one state."""

    user: np.ndarray  # in the user's units
    method: np.ndarray  # in the method's coordinates, which may be logarithms


class Picture:
    """The simulation and the choices that the panels share, with a method to draw each panel."""

    def __init__(
        self,
        solution: Solution,
        time: Any,
        regime: str | None,
        states: Sequence[str] | None,
        at: Mapping[str, float] | None,
        client: Client | None,
    ) -> None:
        self.solution, self.problem = solution, solution.problem
        regimes = self.problem.regime_names
        starts = [regimes[i] for i in solution.walker.control.feasible_starts]
        self.first_regime = keys.choice(starts[0] if regime is None else regime, "regime", starts)
        self.date = solution.date(self.problem.horizon / 2 if time is None else time)
        # The indices of the one or two states that are drawn, and the point where the others are held.
        self.drawn, self.base = section(solution, states, at)
        self.rule = solution.rule(client=client)
        paths = kept_paths(solution) if solution.has_own_paths else _PATHS
        simulation = simulate.run(solution, self.rule, paths, None, client, progress=True)
        self.simulation = simulation.sel(regime=self.first_regime)
        self.times = self.simulation["date" if "date" in self.simulation.coords else "time"]
        self.colours = _colours(len(regimes))

    def draw(self) -> Figure:
        from matplotlib.figure import Figure

        figure = Figure(figsize=INCHES, layout="constrained")
        upper, lower = figure.subfigures(2, 1, squeeze=False)[:, 0]
        value, path, shares = upper.subplots(1, 3)
        self._draw_value(value)
        self._draw_path(path)
        self._draw_shares(shares)
        regimes = self._regimes_with_a_choice()
        panels = lower.subplots(1, len(regimes), sharey=True, squeeze=False)[0]
        self._draw_regions(dict(zip(regimes, panels, strict=True)))
        self._draw_legend(figure, dict(zip(self.problem.regime_names, self.colours, strict=True)))
        figures.keep_text_literal(figure)
        return figure

    def _draw_value(self, axes: Axes) -> None:
        """Each regime's value against the first state that is drawn."""
        state, *others = self.drawn
        line = self._line(state, _VALUE_POINTS)
        values = self._decide(self.date, mesh(self.base, [state], [line.method])).value
        for regime, colour in enumerate(self.colours):
            axes.plot(line.user, values[regime], color=colour)
        title = ", ".join([f"Value at {self._date_label()}", *map(self._held_label, others)])
        axes.set(title=title, xlabel=self.problem.state_names[state], ylabel="value")

    def _draw_path(self, axes: Axes) -> None:
        """One path of the states, over bands that show the regime."""
        sample = self.simulation.isel(sample=self._typical_path())
        operation, times, names = sample["operation"].values, self.times.values, self.problem.state_names
        changes = [0, *np.flatnonzero(np.diff(operation)) + 1, len(times) - 1]
        for first, last in itertools.pairwise(changes):
            colour = self.colours[operation[first]]
            axes.axvspan(times[first], times[last], color=colour, alpha=0.45, linewidth=0)
        states = sample["state"].values
        axes.plot(times, states[:, self.drawn[0]], "-", color="black", linewidth=1)
        axes.set(title=f"One path, starting in {self.first_regime}", ylabel=names[self.drawn[0]])
        if len(self.drawn) > 1:
            right = axes.twinx()
            right.plot(times, states[:, self.drawn[1]], ":", color="black", linewidth=1)
            right.set(ylabel=f"{names[self.drawn[1]]} (dotted)")
        self._label_time(axes)

    def _draw_shares(self, axes: Axes) -> None:
        """The share of the paths that are in each regime, over time."""
        shares = self.simulation["share"].values.T
        axes.stackplot(self.times.values, shares, colors=self.colours, step="post", linewidth=0)
        axes.set(title=f"All paths, starting in {self.first_regime}", ylabel="share of paths", ylim=(0, 1))
        self._label_time(axes)

    def _draw_regions(self, panels: dict[int, Axes]) -> None:
        """For each current regime, the best one to be in: over time and one state, or over two states."""
        from matplotlib.colors import ListedColormap

        lines = [self._line(state, REGION_POINTS) for state in self.drawn]
        points = mesh(self.base, self.drawn, [line.method for line in lines])
        over_time = len(self.drawn) == 1
        if over_time:
            first = self.rule.first_date_with_grid
            dates = np.unique(np.linspace(first, self.solution.dates, REGION_DATES).round().astype(int))
            across, when = self.times.values[dates], ""
            policy = np.stack([self._decide(date, points).policy for date in dates.tolist()], axis=1)
        else:
            across, when = lines[0].user, f" at {self._date_label()}"
            policy = self._decide(self.date, points).policy.reshape(-1, REGION_POINTS, REGION_POINTS)
        names = self.problem.state_names
        for regime, axes in panels.items():
            axes.pcolormesh(
                across,
                lines[-1].user,
                policy[regime].T,
                cmap=ListedColormap(self.colours),
                vmin=-0.5,
                vmax=len(self.colours) - 0.5,
                rasterized=True,
            )
            axes.set(title=f"What to do in {self.problem.regime_names[regime]}{when}")
            axes.set(xlabel=names[self.drawn[0]], ylabel=names[self.drawn[-1]])
            if over_time:
                self._label_time(axes)

    def _draw_legend(self, figure: Figure, colours: Mapping[str, Any]) -> None:
        from matplotlib.patches import Patch

        held = [self._held_label(state) for state in range(len(self.base)) if state not in self.drawn]
        if len(held) > _MOST_STATES_NAMED:
            held[_MOST_STATES_NAMED:] = ["..."]
        legend = figure.legend(
            handles=[Patch(color=colour, label="regime") for colour in colours.values()],
            title=f"Slice at {', '.join(held)}" if held else None,
            loc="outside upper center",
            ncols=min(len(colours), _MOST_LEGEND_COLUMNS),
            frameon=False,
        )
        for text, name in zip(legend.get_texts(), colours, strict=True):
            text.set_text(name)  # only now, since a legend leaves out labels that start with an underscore

    def _regimes_with_a_choice(self) -> list[int]:
        """Those that can be left, or else the first."""
        choices = (self.rule.control.regime_modes.target >= 0).sum(axis=1)
        regimes = [regime for regime in range(len(self.colours)) if choices[regime] > 1]
        return regimes[:_MOST_REGION_PANELS] or [0]

    def _typical_path(self) -> int:
        """The kept path with the median number of switches, among those that switch at all."""
        switches = self.simulation["switches"].values[: self.simulation.sizes["sample"]]
        idle = min(np.count_nonzero(switches == 0), len(switches) - 1)
        candidates = np.argsort(switches, kind="stable")[idle:]
        return int(candidates[len(candidates) // 2])

    def _decide(self, date: int, coordinates: np.ndarray) -> Decision:
        rule = self.rule
        points = rule.points(coordinates.reshape(len(coordinates), -1), rule.space)
        if date < rule.first_date_with_grid:  # the rule then looks one true step ahead
            points = rule.points(rule.dynamics.from_user(points.x))
        return decision(rule, date, points)

    def _line(self, index: int, size: int) -> _Line:
        """Points between a state's limits, or over the range that its simulated paths cover."""
        state = self.problem.states[index]
        low, high = state.low, state.high
        if not np.isfinite(high - low):
            low, high = np.quantile(self.simulation["state"].values[:, index], _QUANTILES)
        margin = _LEAST_HALF_WIDTH * (abs(low) or 1) if low == high else 0.0
        x = np.linspace(max(low - margin, state.low), min(high + margin, state.high), size)
        if self.rule.space.log[index]:
            return _Line(x, np.log(np.maximum(x, x[1] / 2)))  # the first point may be zero
        return _Line(x, x)

    def _held_label(self, state: int) -> str:
        return f"{self.problem.state_names[state]} = {self.solution.space.to_user(self.base)[state]:.4g}"

    def _date_label(self) -> str:
        if self.times.name != "date":
            return f"t = {self.solution.walker.time(self.date):.4g}"
        minute = np.datetime_as_string(self.times.values[self.date], unit="m")
        return str(minute).replace("T", " ").removesuffix(" 00:00")

    def _label_time(self, axes: Axes) -> None:
        from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

        axes.set(xlabel=self.times.name, xlim=self.times.values[[0, -1]])
        if self.times.name == "date":
            locator = AutoDateLocator(maxticks=8, minticks=3)
            axes.xaxis.set_major_locator(locator)
            axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        else:
            axes.locator_params(axis="x", nbins=_MOST_TIME_TICKS)


def _colours(regimes: int) -> list[Any]:
    from matplotlib import colormaps

    if regimes <= len(_COLOURS):
        return list(_COLOURS[:regimes])
    return list(colormaps["turbo"](np.linspace(0, 1, regimes)))
