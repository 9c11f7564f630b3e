"""Spacings that suit each axis, found by trial, for a stock under several states.

Every point holds a whole grid of levels, so points are dear. And a store's value turns sharply with a
fast factor, but hardly bends with a slow one, which no rule on the dynamics alone would show.
"""

from collections.abc import Callable

import numpy as np

from dswitch.markovian.resolutions import Resolution, Resolutions

_COARSER = 2.0  # than the usual first spacings, where the trials start
_ENOUGH = 0.5  # tolerances: an axis is fine enough once halving its spacing changes the value by less
_MOST_HALVINGS = 3
_BUDGET_SHARE = 1 / 64  # for the first lattice, so that finer ones fit


def balance(resolutions: Resolutions, budget: float, solve: Callable[[], np.ndarray]) -> None:
    """Set the first spacings. `solve` gives the initial values on the first lattice as it then is."""
    domain = resolutions.domain
    axes = np.flatnonzero(domain.is_refined & ~domain.fixed).tolist()
    if len(axes) < 2 or resolutions.pinned or resolutions.irregular or (resolutions.crowding > 1).any():
        return
    resolutions.first = 0
    resolutions.spacings[axes] *= _COARSER
    value = solve()
    for _ in range(_MOST_HALVINGS):
        for a in list(axes):
            resolutions.spacings[a] /= 2
            is_affordable = resolutions.layout(Resolution(0, 0)).work <= _BUDGET_SHARE * budget
            finer = solve() if is_affordable else value
            if np.abs(finer - value).max() > _ENOUGH * resolutions.allowed(finer):
                value = finer
            else:
                resolutions.spacings[a] *= 2
                axes.remove(a)
