"""What to spend more on, when a tuned tree's error is over its tolerance.

The error has three parts. Noise falls with more fresh paths, which need no new fit. The time step's effect
falls with more steps. The gap to the dual bound comes from the fit's error, and from the noise in the dual's
inner samples. More of those are the cheaper remedy, so they are tried for as long as they help.
"""

import math
from typing import NamedTuple

from dswitch.marginal.estimate import Estimate

_MOST_WORK = 64  # of an estimate, over the usual for its tree
_MOST_INNER = 16  # times the usual inner samples
_HELPED = 0.6  # four times the inner samples must leave at most this share of the gap
_MARGIN = 0.85  # of the room for noise, at which more fresh paths aim


class Round(NamedTuple):
    """One estimate, and how its tree differs from the last round's."""

    more_paths: bool = False  # four times as many, to fit on
    more_steps: bool = False  # twice as many
    fresh: int = 1  # times the usual fresh paths for the tree
    inner: int = 1  # times the usual inner samples
    gap_to_beat: float = math.inf  # a larger gap shows that more inner samples no longer help


def next_round(
    last: Round, found: Estimate, tolerance: float, may_add_paths: bool, may_add_steps: bool
) -> Round | None:
    """After a round whose error is too large. None if nothing that is allowed would meet the tolerance."""
    # Each part is a share of the tolerance. `room` is what is left for the gap and the noise.
    noise, gap, step = (
        found.relative(part) / tolerance for part in (found.noise, found.gap, found.time_error)
    )
    more_steps = may_add_steps and step > 1 / 2
    room = 1 - (step / 2 if more_steps else step) - found.relative_level_error / tolerance
    is_reachable, room = room > 0, max(room, 1 / 2 if more_steps or room <= 0 else 1 / 4)

    has_wide_gap = gap > room / 2 and gap + noise > room
    more_inner = has_wide_gap and gap < last.gap_to_beat and last.inner < _MOST_INNER
    more_paths = has_wide_gap and may_add_paths and not more_inner
    is_narrowed = more_inner or more_paths  # which should halve the gap, and cut the noise's variance
    left = max(room - (gap / 2 if is_narrowed else gap), room / 4)
    fresh = math.ceil(last.fresh * (noise / (_MARGIN * left)) ** 2 / (3 if is_narrowed else 1)) or 1
    inner = 4 * last.inner if more_inner else last.inner
    if may_add_paths and not more_inner and fresh * inner > _MOST_WORK:
        more_paths = True
    if more_paths:  # whose usual inner samples are twice as many
        inner = -(-inner // 2)
    fresh = min(fresh, _MOST_WORK // inner)

    if not (more_steps or more_paths or more_inner or (fresh > last.fresh and is_reachable and gap < room)):
        return None
    return Round(more_paths, more_steps, fresh, inner, _HELPED * gap if more_inner else last.gap_to_beat)


def share_needed(found: Estimate, tolerance: float) -> float:
    """The share of the estimate's fresh paths, up to 1, on which it would still have met the tolerance."""
    room = tolerance - found.relative(found.error - found.noise)
    return min(found.relative(found.noise) / (_MARGIN * room), 1.0) ** 2 if room > 0 else 1.0
