"""A time that the user gives, as a number or as a date, in the problem's own time."""

import numbers
from datetime import UTC

import numpy as np
import xarray as xr

from dswitch.errors import InputError
from dswitch.inputs import dates
from dswitch.problem.model import Problem


def model_time(problem: Problem, when: object) -> float:
    """A number is model time already. A date needs the problem's `start`."""
    if isinstance(when, xr.DataArray | np.ndarray) and when.ndim == 0:
        when = np.asarray(when)[()]
    if isinstance(when, np.timedelta64):  # which counts as a number, of its own unit
        return float(when / np.timedelta64(365, "D"))
    if isinstance(when, numbers.Real):
        return float(when)
    if (start := problem.start) is None:
        raise InputError(f"time: expected a number, since the problem has no start date, and found {when!r}.")
    zone = start.tzinfo
    if isinstance(when, np.datetime64):  # as a result's own dates are
        when, zone = when.astype("datetime64[us]").item(), zone and UTC
    try:
        moment = dates.parse_start(when)
    except InputError:
        raise InputError(f"time: {when!r} is neither a number nor a date such as 2027-01-31.") from None
    if moment.tzinfo and not zone:
        raise InputError(f"time: {when} has a time zone, and the problem's start has none. Remove it.")
    return dates.model_time(moment if moment.tzinfo else moment.replace(tzinfo=zone), start)
