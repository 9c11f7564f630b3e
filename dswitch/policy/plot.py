"""One figure of a result: its value, its switching regions, and the policy at work."""

import itertools
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dswitch.inputs import keys
from dswitch.policy import figures, simulate
from dswitch.policy.boundaries import mesh, section
from dswitch.policy.decide import decision
from dswitch.policy.solution import Result, Solution
from dswitch.problem.model import Problem
from dswitch.process.dynamics import Points

_COLOURS = (
    "#8d99a6",
    "#e69f00",
    "#0072b2",
    "#009e73",
    "#cc79a7",
    "#d55e00",
    "#56b4e9",
    "#f0e442",
)  # after Okabe and Ito
_MOST_REGIONS = 6


def plot(
    result: Result,
    file: str | os.PathLike[str] | None = None,
    *,
    time: Any = None,
    regime: str | None = None,
    states: Sequence[str] | None = None,
    at: Mapping[str, float] | None = None,
    client: Any = None,
    problem: Problem | None = None,
) -> Any:
    """Draw the value, simulated operation, and the switching regions from each regime.

    Args:
        result: From `solve`, or its store.
        file: Where to save the picture; its suffix gives the format.
        time: The date of the value, and of regions in two states. By default, half way.
        regime: The regime in which simulated paths start. By default the first.
        states: One or two states to draw. By default the first two that `at` leaves free.
        at: The values of the other states, for a slice. By default, their initial values.
        client: A `distributed.Client` for the simulation.
        problem: The problem, if it has callables and was solved in another process.

    Returns:
        The Matplotlib figure.
    """
    figures.prepare_matplotlib()
    from matplotlib.backend_bases import FigureCanvasBase
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch

    if file is not None:
        keys.choice(
            Path(file).suffix[1:].lower(), f"{file}: its suffix", FigureCanvasBase.get_supported_filetypes()
        )
    picture = _Picture(Solution(result, problem), time, regime, states, at, client)
    names = picture.problem.regime_names
    figure = Figure(figsize=(12, 7), layout="constrained")
    upper, lower = figure.subfigures(2, 1, squeeze=False)[:, 0]
    for draw, axes in zip((picture.value, picture.path, picture.shares), upper.subplots(1, 3), strict=True):
        draw(axes)
    modes = picture.rule.modes
    free = [i for i in range(len(names)) if (modes.target[i] >= 0).sum() > 1][:_MOST_REGIONS] or [0]
    picture.regions(dict(zip(free, lower.subplots(1, len(free), sharey=True, squeeze=False)[0], strict=True)))
    legend = figure.legend(
        handles=[Patch(color=colour, label="regime") for colour in picture.colours],
        title=picture.slice or None,
        loc="outside upper center",
        ncols=min(len(names), 8),
        frameon=False,
    )
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set_text(name)  # only now, since a legend leaves out labels that start with an underscore
    figures.keep_text_literal(figure)
    if file is not None:
        figures.save(figure, file)
    return figure


class _Picture:
    def __init__(
        self, solution: Solution, time: Any, regime: str | None, states: Any, at: Any, client: Any
    ) -> None:
        from matplotlib import colormaps

        self.solution, self.problem = solution, solution.problem
        names, regimes = self.problem.state_names, self.problem.regime_names
        self.start = keys.choice(regimes[0] if regime is None else regime, "regime", regimes)
        self.k = solution.date(self.problem.horizon / 2 if time is None else time)
        self.axes, self.base = section(solution, states, at)
        self.rule = solution.rule()
        self.run = simulate.run(solution, self.rule, 2000, None, client, progress=True).sel(regime=self.start)
        self.times = self.run["date" if "date" in self.run.coords else "time"]
        many = len(regimes) > len(_COLOURS)
        self.colours = list(
            colormaps["turbo"](np.linspace(0, 1, len(regimes))) if many else _COLOURS[: len(regimes)]
        )
        self.held = [
            f"{name} = {x:.4g}" for name, x in zip(names, solution.space.to_user(self.base), strict=True)
        ]
        others = [text for a, text in enumerate(self.held) if a not in self.axes]
        self.slice = "Slice at " * bool(others) + ", ".join(others[:6]) + ", ..." * (len(others) > 6)
        self.when = f"t = {solution.walker.time(self.k):.4g}"
        if self.times.name == "date":
            self.when = str(self.times.values[self.k])[:16].replace("T", " ").removesuffix(" 00:00")

    def value(self, axes: Any) -> None:
        a = self.axes[0]
        line, x = self._line(a, 200)
        values = self._decide(self.k, mesh(self.base, [a], [line])).value
        for i, colour in enumerate(self.colours):
            axes.plot(x, values[i], color=colour)
        title = ", ".join([f"Value at {self.when}", *(self.held[b] for b in self.axes[1:])])
        axes.set(title=title, xlabel=self.problem.state_names[a], ylabel="value")

    def path(self, axes: Any) -> None:
        """A path with a typical number of switches, of those that have any."""
        switches = self.run["switches"].values[: self.run.sizes["sample"]]
        order = np.argsort(switches, kind="stable")[min(np.count_nonzero(switches == 0), len(switches) - 1) :]
        sample = self.run.isel(sample=order[len(order) // 2])
        operation, times, names = sample["operation"].values, self.times.values, self.problem.state_names
        changes = [0, *np.flatnonzero(np.diff(operation)) + 1, len(times) - 1]
        for first, last in itertools.pairwise(changes):
            axes.axvspan(
                times[first], times[last], color=self.colours[operation[first]], alpha=0.45, linewidth=0
            )
        for a, style in zip(self.axes, ("-", ":"), strict=False):
            own = axes if style == "-" else axes.twinx()
            own.plot(times, sample["state"].values[:, a], style, color="black", linewidth=1)
            own.set(ylabel=names[a] + " (dotted)" * (style == ":"))
        axes.set(title=f"One path, starting in {self.start}")
        self._label_time(axes)

    def shares(self, axes: Any) -> None:
        axes.stackplot(
            self.times.values, self.run["share"].values.T, colors=self.colours, step="post", linewidth=0
        )
        axes.set(title=f"All paths, starting in {self.start}", ylabel="share of paths", ylim=(0, 1))
        self._label_time(axes)

    def regions(self, panels: dict[int, Any]) -> None:
        from matplotlib.colors import ListedColormap

        names, (lines, (*_, up)) = (
            self.problem.state_names,
            zip(*(self._line(a, 240) for a in self.axes), strict=True),
        )
        y, timed = mesh(self.base, self.axes, list(lines)), len(self.axes) == 1
        if timed:
            ks = np.unique(
                np.linspace(not self.solution.on_lattice, self.solution.dates, 400).round().astype(int)
            )
            across, policy = (
                self.times.values[ks],
                np.stack([self._decide(k, y).policy for k in ks.tolist()], axis=1),
            )
        else:
            across, policy = (
                self._line(self.axes[0], 240)[1],
                self._decide(self.k, y).policy.reshape(-1, 240, 240),
            )
        for i, axes in panels.items():
            axes.pcolormesh(
                across,
                up,
                policy[i].T,
                cmap=ListedColormap(self.colours),
                vmin=-0.5,
                vmax=len(self.colours) - 0.5,
                rasterized=True,
            )
            axes.set(title=f"What to do in {self.problem.regime_names[i]}" + f" at {self.when}" * (not timed))
            axes.set(xlabel=names[self.axes[0]], ylabel=names[self.axes[-1]])
            if timed:
                self._label_time(axes)

    def _decide(self, k: int, y: np.ndarray) -> Any:
        points = Points(self.rule.space, y.reshape(len(y), -1), self.rule.kinks)
        if not (k or self.solution.on_lattice):
            points = Points(self.rule.dynamics, self.rule.dynamics.from_user(points.x), self.rule.kinks)
        return decision(self.solution, self.rule, k, points)

    def _line(self, a: int, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Points over the range that the simulated paths cover: in the method's coordinates, and
        the user's."""
        state, seen = self.problem.states[a], self.run["state"].values[:, a]
        low, high = (
            (state.low, state.high)
            if np.isfinite(state.high - state.low)
            else np.quantile(seen, [0.002, 0.998])
        )
        margin = (low == high) * 1e-6 * (abs(low) or 1)
        x = np.linspace(max(low - margin, state.low), min(high + margin, state.high), size)
        return np.log(np.maximum(x, x[1] / 2)) if self.rule.space.log[a] else x, x

    def _label_time(self, axes: Any) -> None:
        from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

        axes.set(xlabel=self.times.name, xlim=self.times.values[[0, -1]])
        if self.times.name == "date":
            axes.xaxis.set_major_locator(locator := AutoDateLocator(maxticks=8, minticks=3))
            axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
