"""How a lattice with a coarse one is cut, and what that costs."""

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from dswitch.markovian.coarse import kernels
from dswitch.markovian.coarse.ratios import Coarsening
from dswitch.markovian.coarse.runners import CoarseSwitch, StreamedDate, stream
from dswitch.markovian.coarse.tiles import Tiling
from dswitch.markovian.coarse.transfer import Transfer
from dswitch.markovian.kinks import MARGIN
from dswitch.markovian.lattice import Box, Shape, extents
from dswitch.markovian.layout import Layout
from dswitch.markovian.scheme import Scheme
from dswitch.markovian.step import InitialValues
from dswitch.markovian.stretch import Stretch
from dswitch.markovian.team.member import Switch
from dswitch.markovian.team.partition import Partition
from dswitch.markovian.team.planning import TILE_BYTES, Planner, SwitchCost, Traffic, points, traffic
from dswitch.methods import Markovian
from dswitch.runtime.capacity import PROCESS_BYTES
from dswitch.runtime.executor import Executor, Resources

_TILE_VALUES = 2**20
_LEAST_TILES, _LEAST_TILE_VALUES = 64, 2**17  # tiles are smaller on a lattice that would have fewer
_LINE_WEIGHT = 8  # a tile is this many times as long on the last axis as on the others
_VALUE_SECONDS = 11e-9  # for one value of a tile and its margin: P, the switch, its kinks, and R
_ADD_SECONDS = 1e-9  # for one value of a share
_TILE_PYTHON_SECONDS = 120e-6
_COSTS_SHARE, _STREAMING_SHARE = 0.2, 0.5  # of a worker's memory


class CoarseLayout(Layout):
    """Its chunks are the tiles. Its checkpoints, and the dates kept for the policy tools, are coarse."""

    def __init__(self, scheme: Scheme, method: Markovian, sample: np.ndarray, coarse: Coarsening) -> None:
        self._ratios = coarse.ratios
        super().__init__(scheme, method, sample)
        self.ratios, self.coarse_error = coarse
        self.tiling = Tiling(Transfer(scheme.lattice, coarse.ratios), self.chunk)
        self.stepped = scheme.on(self.tiling.transfer.coarse)
        self.stepped_chunk = self.checkpoint_chunk = self.tiling.unit

    @property
    def dates_per_chunk(self) -> int:
        return 1

    def planner(self, saves: bool, resources: Resources) -> Planner:
        return self._planner

    def stream(self, stretch: Stretch, executor: Executor) -> InitialValues | None:
        """One date through the store, for workers that cannot hold even the coarse lattice."""
        boxes = self._streamed(executor.resources)[0].boxes
        found = executor.map(stream, StreamedDate(stretch, self.stepped, self.tiling), boxes)
        return next((values for values in found if values is not None), None)

    def stretch_without_team(self, resources: Resources) -> int:
        return 1

    def memory_without_team(self, resources: Resources) -> float:
        return self._streamed(resources)[1]

    def blocks_without_team(self, resources: Resources) -> tuple[Shape, bool]:
        return extents(self._streamed(resources)[0].largest), True

    @cached_property
    def _planner(self) -> "_CoarsePlanner":
        return _CoarsePlanner(self.stepped, self.tiling)

    def _streamed(self, resources: Resources) -> tuple[Partition, float]:
        """The largest boxes that fit and occupy the threads, and the memory that a worker then takes."""
        units, tiling = self._planner.units(), self.tiling
        grid = [1] * len(units)
        while True:
            boxes = tiling.partition(tuple(grid))
            box = tuple(spans[len(spans) // 2] for spans in boxes.spans)
            read = tiling.reads(tiling.reach(box))
            window = self.stepped.window((*read[:-1], box[-1]), self.scheme.steps // 2)
            held = (self.modes + 6) * points(window) + self.modes * (2 + self._planner.spill) * points(read)
            task = 8 * held + self.modes * TILE_BYTES * self._planner.tile
            memory = PROCESS_BYTES + min(resources.threads, boxes.size) * task
            uncut = [a for a in range(len(grid)) if grid[a] < units[a]]
            is_enough = boxes.size >= resources.workers * resources.threads
            if not uncut or (is_enough and memory <= _STREAMING_SHARE * resources.memory):
                return boxes, memory
            a = max(uncut, key=lambda a: extents(box)[a])
            grid[a] = min(2 * grid[a], units[a])

    def _cut(self) -> Shape:
        """Halve the longest side until a tile is small enough. Sides are multiples of the ratios."""
        values = min(max(self.modes * self._points // _LEAST_TILES, _LEAST_TILE_VALUES), _TILE_VALUES)
        most = self._method.chunk or values // self.modes
        shape, ratios, counts = np.array(self.shape), np.array(self._ratios), np.ones(len(self.shape))
        weights = np.array([*(1 for _ in self.shape[1:]), _LINE_WEIGHT])
        while True:
            tile = np.minimum(ratios * np.ceil(shape / counts / ratios), shape)
            # A shorter side would be mostly margin.
            lengths = np.where(tile >= 2 * np.maximum(kernels.HALF * ratios, 2 * MARGIN), tile / weights, 0)
            if tile.prod() <= most or not lengths.any():
                return tuple(int(side) for side in tile)
            counts[np.argmax(lengths)] *= 2


class _CoarsePlanner(Planner):
    def __init__(self, stepped: Scheme, tiling: Tiling) -> None:
        super().__init__(stepped, tiling.unit)
        self._tiling, fine = tiling, tiling.transfer.fine
        middle: Box = tuple(spans[(len(spans) - 1) // 2] for spans in tiling.spans)
        self.tile = points(fine.grown(middle, MARGIN))
        self._share = points(tiling.fills(middle))
        # How many tiles add to a coarse point.
        self.spill = self._share * math.prod(map(len, tiling.spans)) / stepped.lattice.size

    def units(self) -> list[int]:
        return [*map(len, self._tiling.spans[:-1]), 1]

    def partition(self, grid: Shape) -> Partition:
        return self._tiling.partition(grid)

    def switch(self, boxes: Partition, resources: Resources) -> tuple[Callable[..., Switch], SwitchCost]:
        tiling, threads = self._tiling, resources.threads
        tiles = math.prod(
            max(len(tiling.owned_spans(a, span)) for span in spans) for a, spans in enumerate(boxes.spans)
        )
        costs = tiles * self.tile * self.cost_bytes
        keeps = costs <= _COSTS_SHARE * resources.memory
        shares = tiles * self._share * self.modes
        return partial(CoarseSwitch, tiling, keeps), SwitchCost(
            seconds=-(-tiles // threads) * self.tile * self.modes * _VALUE_SECONDS
            + shares * _ADD_SECONDS / min(threads, self.modes),
            work=math.prod(map(len, tiling.spans))
            * self.modes
            * (self.tile * _VALUE_SECONDS + self._share * _ADD_SECONDS),
            python=tiles * _TILE_PYTHON_SECONDS,
            tiles=tiles,
            swaps=[traffic(boxes, tiling.windows(boxes)), self._shares_sent(boxes)],
            memory=min(tiles, threads) * self.tile * self.modes * TILE_BYTES + 8 * shares + keeps * costs,
        )

    def _shares_sent(self, boxes: Partition) -> Traffic:
        """The parts of tiles' shares that lie in other members' boxes."""
        whole = own = met = np.ones(())
        for a, spans in enumerate(boxes.spans):
            low, high = np.array(spans).T
            into = []
            for span in spans:
                tiles = self._tiling.owned_spans(a, span)
                first, end = np.array([self._tiling.fills_on(a, tile) for tile in tiles]).T
                into.append(np.maximum(np.minimum.outer(end, high) - np.maximum.outer(first, low), 0).sum(0))
            whole, own = np.multiply.outer(whole, np.sum(into, 0)), np.multiply.outer(own, np.diag(into))
            met = np.multiply.outer(met, np.count_nonzero(into, axis=0))
        return Traffic((whole - own).sum(), (whole - own).max(), met.max() - 1, 0.0)
