"""Where a coarse lattice's steps run: in a team, or through the store if the workers cannot hold it."""

from typing import NamedTuple

import numpy as np

from dswitch.markovian.coarse.tiles import Adder, Tiles, Tiling
from dswitch.markovian.continuation import Continuation
from dswitch.markovian.lattice import Box, extents, is_empty, overlap, union
from dswitch.markovian.scheme import Scheme
from dswitch.markovian.step import InitialValues
from dswitch.markovian.stretch import Stretch, check_finite
from dswitch.markovian.team.member import Job
from dswitch.markovian.team.partition import Buffers, Halo, rows
from dswitch.runtime.team import Member


class CoarseSwitch:
    """`team.member.Switch` on a box of the coarse lattice."""

    def __init__(self, tiling: Tiling, keeps: bool, job: Job, member: Member) -> None:
        self._job, self._member, self._buffers = job, member, Buffers()
        self._halo = Halo(member, job.boxes, tiling.windows(job.boxes), job.threads)
        box, own = self._halo.box, tiling.owned(self._halo.box)
        self._tiles = Tiles(tiling, job.stretch, own, set(own), keeps)
        self._adder = Adder(tiling, box)
        # For each neighbour: its adder, the tiles here that it needs, and its tiles that are needed here.
        self._neighbours: dict[int, tuple[Adder, list[Box], list[Box]]] = {}
        reach, needed = union(*map(tiling.fills, own)), tiling.reach(box)
        for rank, other in enumerate(job.boxes.boxes):
            is_near = not (
                is_empty(overlap(other, reach)) and is_empty(overlap(tiling.extent(other), needed))
            )
            if rank != member.rank and is_near:
                adder = Adder(tiling, other)
                theirs = [tile for tile in tiling.owned(other) if tile in self._adder.parts]
                self._neighbours[rank] = adder, [tile for tile in own if tile in adder.parts], theirs

    @property
    def initial(self) -> InitialValues | None:
        return self._tiles.initial

    def at_horizon(self) -> np.ndarray:
        job = self._job
        return self._added(self._tiles.shares(job.stretch.scheme.steps, None, job.threads))

    def switch(self, k: int, continuation: np.ndarray) -> np.ndarray:
        job, halo = self._job, self._halo
        if not job.stretch.scheme.is_decision(k):
            values = self._buffers.get("values", len(continuation), halo.box)
            values[...] = continuation
            return values
        job.stretch.keep(k, continuation, halo.box)
        wide = halo.fetch(continuation, self._buffers)
        return self._added(self._tiles.shares(k, (wide, halo.window), job.threads))

    def _added(self, shares: dict[Box, np.ndarray]) -> np.ndarray:
        adder, modes = self._adder, len(self._job.stretch.scheme.modes)
        outgoing = {
            rank: np.concatenate([np.empty(0), *(other.cut(tile, shares[tile]).ravel() for tile in ours)])
            for rank, (other, ours, _) in self._neighbours.items()
        }
        cuts = {tile: adder.cut(tile, share) for tile, share in shares.items()}
        for rank, flat in self._member.swap(outgoing).items():
            start = 0
            for tile in self._neighbours[rank][2]:
                end = start + modes * adder.size(tile)
                cuts[tile], start = flat[start:end].reshape(modes, *extents(adder.parts[tile])), end
        values = self._buffers.get("values", modes, self._halo.box)
        adder.add(values, cuts, self._job.threads)
        return values


class StreamedDate(NamedTuple):
    """What the tasks share in a stretch of one date, which goes from checkpoint to checkpoint."""

    stretch: Stretch
    stepped: Scheme
    tiling: Tiling


def stream(date: StreamedDate, box: Box) -> InitialValues | None:
    """One coarse box. It repeats its neighbours' nearest tiles, so that it waits for no other task."""
    stretch, stepped, tiling = date
    (k,), scheme, adder = stretch.dates, stretch.scheme, Adder(tiling, box)
    tiles = Tiles(tiling, stretch, list(adder.parts), set(tiling.owned(box)), keeps=False)
    values, continuation = np.empty((len(scheme.modes), *extents(box))), None
    if k < scheme.steps:
        wide = (*union(box, tiling.reads(tiling.reach(box)))[:-1], box[-1])
        window, found = stepped.window(wide, k), np.empty((len(values), *extents(wide)))
        expectation = Continuation(stepped, wide, scheme.timeline.length(k))
        expectation.fill(found.reshape(len(found), -1), scheme.time(k), stretch.read(window), window)
        values[...], continuation = found[rows(box, wide)], (found, wide)
        stretch.keep(k, values, box)
    if scheme.is_decision(k):
        shares = tiles.shares(k, continuation, threads=1)
        adder.add(values, {tile: adder.cut(tile, share) for tile, share in shares.items()}, threads=1)
    check_finite(scheme, values, k)
    if stretch.target is not None:
        stretch.target[rows(box)] = values
    return tiles.initial
