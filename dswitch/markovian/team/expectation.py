"""The continuation value on one member's box, a pass at a time. It has the bits of `Continuation`."""

import math

import numpy as np

from dswitch.markovian.continuation import Continuation
from dswitch.markovian.lattice import Box, extents
from dswitch.markovian.passes import NOTHING, Factor, Pass
from dswitch.markovian.scheme import Scheme
from dswitch.markovian.team.partition import THREAD_VALUES, Buffers, Halo, Partition, rows, split
from dswitch.runtime.team import Member
from dswitch.runtime.threads import share_out

PROFIT_VALUES = 2**24  # the profits of a larger box are worked out in parts
_MODES_PER_THREAD = 4  # with so many, threads need not share a mode


def windows_of(factor: Factor, boxes: Partition) -> Partition:
    """What a pass reads to fill each box."""
    *leading, last = boxes.spans
    return Partition((*(tuple(factor.reads(a, s) for s in spans) for a, spans in enumerate(leading)), last))


class TeamExpectation:
    def __init__(self, scheme: Scheme, member: Member, boxes: Partition, threads: int) -> None:
        self._scheme, self._member, self._boxes, self._threads = scheme, member, boxes, threads
        self.box, self.buffers = boxes.boxes[member.rank], Buffers()
        motion_of_mode = scheme.dynamics.motion_of[scheme.modes.regime]
        self._modes_by_motion = [np.flatnonzero(motion_of_mode == g) for g in range(len(scheme.transitions))]
        self._timed_motion = any(motion.time_dependent for motion in scheme.dynamics.motions)
        self._h = math.nan  # of the steps that the next three are for
        self._chains: list[list[_SharedPass]] = []
        self._profit_parts: list[Continuation] = []
        self._profits: np.ndarray | None = None

    def __call__(self, k: int, later: np.ndarray) -> np.ndarray:
        """C at date k (mode, *box), from the values at date k + 1. It lasts until the next call."""
        self._prepare(k)
        found, profits = self.buffers.get("continuation", len(later), self.box), self._profits
        if len(self._chains) == 1:
            self._apply(self._chains[0], later, found, profits)
            return found
        for modes, chain in zip(self._modes_by_motion, self._chains, strict=True):
            part = self.buffers.get("part", len(modes), self.box)
            self._apply(chain, later[modes], part, None if profits is None else profits[modes])
            found[modes] = part
        return found

    def _apply(
        self, chain: list["_SharedPass"], values: np.ndarray, out: np.ndarray, add: np.ndarray | None
    ) -> None:
        for i, step in enumerate(chain[:-1]):
            target = self.buffers.get("odd" if i % 2 else "even", len(values), self.box)
            step(values, target, None, self.buffers)
            values = target
        chain[-1](values, out, add, self.buffers)

    def _prepare(self, k: int) -> None:
        scheme, h = self._scheme, self._scheme.timeline.length(k)
        is_new, self._h = h != self._h, h
        if is_new or self._timed_motion:
            self._chains = [
                [_SharedPass(f, self._member, self._boxes, len(modes), self._threads) for f in factors]
                for factors, modes in zip(scheme.factors(k), self._modes_by_motion, strict=True)
            ]
        if not scheme.dynamics.problem.has_profit:
            return
        if is_new:
            values = len(scheme.modes) * math.prod(extents(self.box))
            unit = (*(1 for _ in self.box[:-1]), self.box[-1][1])
            count = max(min(self._threads, values // THREAD_VALUES), values / PROFIT_VALUES)
            parts = Partition.into(self.box, unit, count).boxes
            self._profit_parts = share_out(lambda part: Continuation(scheme, part, h), parts, self._threads)
        if is_new or self._profit_parts:
            profits = self._profits = self.buffers.get("profits", len(scheme.modes), self.box)

            def fill(part: Continuation) -> None:
                found = part.profits(scheme.time(k))
                assert found is not None
                profits[rows(part.box, self.box)] = found.reshape(-1, *extents(part.box))

            share_out(fill, self._profit_parts, self._threads)
            self._profit_parts = [part for part in self._profit_parts if part.profits_change]


class _SharedPass:
    """One pass on a member's box. Its threads take some modes each, or one mode's strip of the first axis."""

    def __init__(self, factor: Factor, member: Member, boxes: Partition, modes: int, threads: int) -> None:
        self._halo = Halo(member, boxes, windows_of(factor, boxes), threads)
        box = self._halo.box
        threads = self._threads = max(min(threads, modes * math.prod(extents(box)) // THREAD_VALUES), 1)
        count = min(threads // math.gcd(modes, threads), extents(box)[0])
        if len(box) == 1 or modes >= _MODES_PER_THREAD * threads:
            count = 1
        strips = [(strip, *box[1:]) for strip in split(box[0], 1, count)]
        groups = split((0, modes), 1, min(threads, modes) if count == 1 else modes)
        passes = [(strip, factor.on(strip)) for strip in strips]
        self._jobs = [(slice(*group), strip, step) for group in groups for strip, step in passes]

    def __call__(self, values: np.ndarray, out: np.ndarray, add: np.ndarray | None, buffers: Buffers) -> None:
        source, halo = self._halo.fetch(values, buffers), self._halo

        def run(job: tuple[slice, Box, Pass]) -> None:
            modes, strip, step = job
            own = rows(strip, halo.box)
            step(
                source[modes][rows(step.window, halo.window)].ravel(),
                out[modes][own].ravel(),  # contiguous, and so a view
                NOTHING if add is None else add[modes][own].ravel(),
            )

        share_out(run, self._jobs, self._threads)
