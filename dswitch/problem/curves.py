"""A known function of time, such as a forward price, and the check that it covers a problem's horizon."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dswitch.errors import InputError

ROUND_OFF = 1e-9
"""The share of a row's interval within which two times are the same."""
SLACK = 1e-3
"""The share of a row's interval by which a curve may miss the horizon, since people type rounded numbers."""


@dataclass(frozen=True, eq=False)
class Curve:
    """Values at rising model times, which hold until the next ("step") or are joined ("linear")."""

    times: np.ndarray
    values: np.ndarray
    between: str

    def __call__(self, t: float | np.ndarray) -> np.ndarray:
        """The value at t, in t's shape. A step curve is right-continuous."""
        if self.between == "linear":
            return np.interp(t, self.times, self.values)
        return self.values[np.searchsorted(self._jumps, t, side="right")]

    @cached_property
    def _jumps(self) -> np.ndarray:
        """A little before each row, so that k * h lands on its own row despite round-off."""
        return self.times[1:] - ROUND_OFF * np.diff(self.times) - 4 * np.spacing(np.abs(self.times[1:]))

    def to_table(self) -> dict[str, object]:
        """The inline form, which JSON keeps exactly and `read_curve` reads back."""
        return {"times": self.times.tolist(), "values": self.values.tolist(), "between": self.between}


def plain_end(times: np.ndarray) -> float:
    """Where a step curve's last row stops holding, without a calendar: after one more interval."""
    return float(times[-1] + (times[-1] - times[-2]))


def falls_short(end: float, interval: float, horizon: float) -> bool:
    """Whether a curve whose last interval has this length ends before the horizon."""
    return bool(end < horizon - SLACK * interval)


def check_cover(
    edges: np.ndarray,
    end: float,
    horizon: float,
    places: tuple[str, str],
    show: Callable[[float], str] = "{:.10g}".format,
) -> None:
    """Refuse a curve that starts after t = 0, or ends before the horizon.

    `edges` are two or more rising times, from the curve's start. `places` names its first and last row,
    and `show` writes a time.
    """
    if edges[0] > ROUND_OFF * (edges[1] - edges[0]):
        raise InputError(
            f"{places[0]}: the curve starts at t = {show(edges[0])}, after t = 0. Add earlier rows, or "
            'shift the times: a row\'s time is the start of its period, unless a file has stamp = "end".'
        )
    if falls_short(end, edges[-1] - edges[-2], horizon):
        raise InputError(
            f"{places[1]}: the curve ends at t = {show(end)}, before the horizon at "
            f"{show(horizon)}. Add later rows, or shorten the horizon."
        )
