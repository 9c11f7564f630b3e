"""Chunks, blocks and halos: they set the cost of a run, and no bit of its result."""

import itertools
import json

import dask.config
import numpy as np
import pytest
import standard
from helpers import assert_same_bits, interrupt, plant

import dswitch
from dswitch import Markovian, solver
from dswitch.markovian import runners
from dswitch.markovian.layout import Layout
from dswitch.runtime.executor import Resources


def chunked_problem(kind):
    """Each kind takes another chain of passes."""
    drift, volatility = {
        "separate": ("-x", 1.0),
        "gaussian": ("y - x", 1.0),
        "general": ("-x", "1 + 0.3 * sin(y)"),
        "timed": ("3 * t - x^3", "1 + t"),
    }[kind]
    states = {
        "x": {"initial": 0.1, "drift": drift, "volatility": volatility},
        "y": {"initial": 0, "volatility": 0.5},
    }
    regimes = {"off": {"terminal": "max(x, y)"}, "on": {"profit": "min(x - y, 1)", "min_stay": 0.3}}
    return plant(state=states, regime=regimes, correlation={"default": 0.6}, decisions=4)


@pytest.mark.parametrize("kind", ["separate", "gaussian", "general", "timed"])
@pytest.mark.slow
def test_the_same_bits_however_it_is_cut_and_run(kind, two_workers, tmp_path):
    problem, options = chunked_problem(kind), {"steps": 8, "points": {"x": 37, "y": 29}}
    whole = dswitch.solve(problem, Markovian(**options))
    assert_same_bits(dswitch.solve(problem, Markovian(chunk=90, checkpoint=3, **options)), whole)
    stored = dswitch.solve(
        problem, Markovian(chunk=400, checkpoint=3, **options), store=tmp_path / "a", client=two_workers
    )
    assert json.loads(stored.attrs["method"])["chunks"] > 2
    assert_same_bits(stored, whole)


def test_three_axes_are_cut_without_a_change():
    problem, options = standard.tolling(2).problem, {"points": 14, "save": 3}
    whole = dswitch.solve(problem, Markovian(**options))
    assert_same_bits(dswitch.solve(problem, Markovian(chunk=800, **options)), whole)


def layout_of(problem, **options):
    return solver.plan(problem, Markovian(**options))._first


@pytest.fixture
def blocks(monkeypatch):
    """Makes the default chunks tiny, and collects the blocks in which saved lattices are stepped."""
    used, in_blocks = set(), runners.BlockRunner.run

    def noting(runner, stretch):
        if stretch.fields:
            used.add(runner.size)
        return in_blocks(runner, stretch)

    monkeypatch.setattr("dswitch.markovian.layout._CHUNK_VALUES", 2**11)
    monkeypatch.setattr("dswitch.markovian.layout._TASK_WORK", 1)
    monkeypatch.setattr(Layout, "team", lambda *_: None)
    monkeypatch.setattr(runners.BlockRunner, "run", noting)
    return used


def test_a_run_may_resume_in_other_blocks(blocks, two_workers, tmp_path):
    problem, method = standard.tolling(2).problem, Markovian(points=24, save=4, checkpoint=100)
    with dask.config.set(scheduler="sync"):
        whole = dswitch.solve(problem, method, store=tmp_path / "whole")
    assert not blocks, "one thread steps a small lattice in one piece"
    with dask.config.set(num_workers=6):
        interrupt(
            problem, method, tmp_path / "cut", lambda stage, done: stage.fills and done < len(stage.dates)
        )
    resumed = dswitch.solve(problem, method, store=tmp_path / "cut", client=two_workers)
    assert len(blocks) == 2 and resumed.value.encoding["chunks"][2:] not in blocks
    assert resumed.value.encoding["chunks"] == whole.value.encoding["chunks"]
    assert_same_bits(resumed, whole)


@pytest.mark.parametrize("points", [97, 192, 301])
def test_blocks_are_whole_chunks_and_grow_only_into_spare_memory(points):
    layout = layout_of(standard.tolling(2).problem, points=points, save=2, tolerance=1e-6)
    for resources in itertools.starmap(Resources, itertools.product((1, 2, 7), (1, 4), (1e9, 3e9, 64e9))):
        block = layout.block(resources)
        # Otherwise two tasks would write to one chunk.
        assert all(b % c == 0 or b == n for b, c, n in zip(block, layout.chunk, layout.shape, strict=True))
        assert block == layout.chunk or layout.footprint(resources).memory < 0.8 * resources.memory


@pytest.mark.parametrize(("workers", "threads"), [(1, 2), (1, 4), (2, 1), (3, 1)])
def test_a_large_lattice_gives_every_thread_as_many_blocks(workers, threads):
    layout = layout_of(standard.tolling(2).problem, points=192, save=2)
    count = layout.count(layout.block(Resources(workers, threads, 64e9)))
    assert count % (workers * threads) == 0 and count < layout.chunks


@pytest.mark.parametrize("kind", ["separate", "gaussian", "general", "timed", "three axes"])
def test_the_planned_halo_is_the_real_one(kind):
    """Memory is predicted from it."""
    if kind == "three axes":
        layout = layout_of(standard.tolling(2).problem, points=400, save=1)
    else:
        layout = layout_of(chunked_problem(kind), steps=64, points=400)
    middle = np.array(layout.shape[:-1]) // 2
    box = (*((int(i), int(i) + 1) for i in middle), (0, layout.shape[-1]))
    windows = np.array([layout.scheme.window(box, k)[:-1] for k in (0, layout.scheme.steps - 1)])
    real = np.abs(windows - [0, 1] - middle[:, None]).max(axis=(0, 2))
    assert (real <= layout._halo[:-1]).all()
    if kind not in ("general", "timed"):  # in which other points reach further than the middle one
        assert (layout._halo[:-1] <= 1.6 * real).all()


def test_the_parts_of_a_leap_give_the_same_bits_whether_or_not_their_chains_are_kept(monkeypatch):
    problem = plant(regime={"off": {}, "on": {"profit": "x - 0.4 * t"}})
    method = dswitch.Markovian(points=60, steps=60)
    kept = dswitch.solve(problem, method)
    monkeypatch.setattr("dswitch.markovian.continuation._KEPT_BYTES", 10_000)
    assert_same_bits(dswitch.solve(problem, method), kept)
