"""The function `plot`."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dswitch.inputs import keys
from dswitch.policy import figures
from dswitch.policy.picture import Picture
from dswitch.policy.solution import Result, Solution
from dswitch.policy.stock_picture import StockPicture
from dswitch.problem.model import Problem

if TYPE_CHECKING:
    from distributed import Client
    from matplotlib.figure import Figure


def plot(
    result: Result,
    file: str | os.PathLike[str] | None = None,
    *,
    time: Any = None,
    regime: str | None = None,
    states: Sequence[str] | None = None,
    at: Mapping[str, float] | None = None,
    client: Client | None = None,
    problem: Problem | None = None,
) -> Figure:
    """Draw the value, simulated operation, and the switching regions from each regime.

    With a stock, it draws the fan of its level, and where to buy and to sell by level and state.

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

    if file is not None:
        suffix = Path(file).suffix[1:].lower()
        keys.choice(suffix, f"{file}: its suffix", FigureCanvasBase.get_supported_filetypes())
    solution = Solution(result, problem)
    kind = Picture if solution.problem.stock is None else StockPicture
    figure = kind(solution, time, regime, states, at, client).draw()
    if file is not None:
        figures.save(figure, file)
    return figure
