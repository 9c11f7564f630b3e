"""Disturb runs of `dswitch solve` at random moments, and compare each store with an undisturbed one.

    python scripts/chaos.py [ROUNDS [SEED]]

Each round takes every case once. It kills one worker or all, or stops the client by a signal and repeats
the command, until the run ends. The two stores must then hold the same files, byte for byte. POSIX only.
"""

import contextlib
import random
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from functools import partial
from pathlib import Path

import psutil

PROBLEM = """
horizon = 1
decisions = 16
state.x = { initial = 0, drift = "-2 * x", volatility = 1 }
state.y = { initial = 0, drift = "-y", volatility = "0.3 * sqrt(1 + y^2)" }
regime = { off = {}, on = { profit = "x - y" } }
cost.default = 0.02
"""
CASES = {
    "lattice in chunks": "name=markovian points=60 steps=48 chunk=900",
    "lattice in a team": "name=markovian points=900 steps=48 save=3",
    "coarse lattice": "name=markovian points=1500 steps=48 save=3 state.y.volatility=0.3",
    "refined lattice": "name=markovian tolerance=1e-3",
    "refined tree": "name=marginal tolerance=1e-4 steps=16 nodes=160 paths=60000",
    "paper's tree": "name=marginal scheme=paper steps=16 paths=200000 nodes=600",
}
SIGNALS = {"kill -9": signal.SIGKILL, "SIGTERM": signal.SIGTERM, "Ctrl-C": signal.SIGINT}
WORKER_BLOWS = ["one worker", "all workers"] * 3  # twice as likely in all as the signals
BLOWS = 3  # in one run
LIMIT = 180  # seconds for one try; any longer is a hang


def command(folder: Path, store: Path, case: str) -> list[str]:
    words = f"{CASES[case]} checkpoint=2".split()
    settings = [word if word.startswith("state.") else f"method.{word}" for word in words]
    problem = str(folder / "problem.toml")
    return [sys.executable, "-m", "dswitch", "solve", problem, "-o", str(store), "--set", *settings]


def contents(store: Path) -> dict[Path, bytes]:
    return {path.relative_to(store): path.read_bytes() for path in store.rglob("*") if path.is_file()}


def progress(store: Path) -> bytes:
    with contextlib.suppress(FileNotFoundError):
        return (store / ".work/progress.json").read_bytes()
    return b""


def workers_of(run: subprocess.Popen[str]) -> list[psutil.Process]:
    with contextlib.suppress(psutil.Error):
        return [child for child in psutil.Process(run.pid).children() if "spawn_main" in str(child.cmdline())]
    return []


def strike(run: subprocess.Popen[str], store: Path, rng: random.Random, deadline: float) -> str | None:
    """Deal one blow, a moment after the next checkpoint. None if the run ends first."""
    before = progress(store)
    while progress(store) == before and run.poll() is None and time.monotonic() < deadline:
        time.sleep(0.005)
    time.sleep(rng.uniform(0, 0.4))
    if run.poll() is not None or not progress(store):
        return None
    workers = workers_of(run)
    blow = rng.choice([*SIGNALS, *WORKER_BLOWS] if workers else list(SIGNALS))
    if blow in SIGNALS:
        run.send_signal(SIGNALS[blow])
    else:
        for worker in workers if blow == "all workers" else [rng.choice(workers)]:
            with contextlib.suppress(psutil.NoSuchProcess):
                worker.kill()
    return blow


def disturbed(words: list[str], store: Path, rng: random.Random) -> list[str]:
    """Repeat a command until it succeeds, and list the blows that it took."""
    blows: list[str] = []
    listen = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # a background job ignores Ctrl-C
    while True:
        deadline, where = time.monotonic() + LIMIT, rng.choice([[], ["--workers", "2"], ["--workers", "2"]])
        with (
            tempfile.TemporaryFile("w+") as log,
            subprocess.Popen([*words, *where], stdout=log, stderr=log, text=True, preexec_fn=listen) as run,
        ):
            blow = None
            try:
                while (
                    blow not in SIGNALS and len(blows) < BLOWS and (blow := strike(run, store, rng, deadline))
                ):
                    blows.append(blow)
                run.wait(max(deadline - time.monotonic(), 0))
            except subprocess.TimeoutExpired:
                blows.append("a hang")
            finally:
                run.kill()
            if run.wait() == 0:
                return blows
            log.seek(0)
            if blow not in SIGNALS or run.returncode not in (128 + SIGNALS[blow], -SIGNALS[blow]):
                sys.exit(f"Status {run.returncode} after {', '.join(blows)}:\n{log.read()}")


def main(rounds: int = 1, seed: int = 0) -> None:
    rng, dealt = random.Random(seed), Counter[str]()
    with tempfile.TemporaryDirectory() as name:
        (folder := Path(name)).joinpath("problem.toml").write_text(PROBLEM)
        for index, case in enumerate(CASES):
            calm = folder / f"{index}"
            subprocess.run(command(folder, calm, case), check=True, capture_output=True)
            for turn in range(rounds):
                store, began = folder / f"{index}-{turn}", time.monotonic()
                dealt.update(blows := disturbed(command(folder, store, case), store, rng))
                print(f"{case}, {time.monotonic() - began:.0f} s: {', '.join(blows)}", flush=True)
                if different := {path for path, _ in contents(store).items() ^ contents(calm).items()}:
                    sys.exit(f"The stores differ in {', '.join(sorted(map(str, different)))}.")
    if not dealt:
        sys.exit("Every run ended before it could be disturbed.")
    print(f"{rounds * len(CASES)} stores are the same, after {dealt.total()} blows: {dict(dealt)}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
