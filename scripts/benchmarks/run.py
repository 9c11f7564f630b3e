"""Measure dswitch against its targets, and print the tables of docs/benchmarks.md.

    pip install -e ".[peers]"
    python scripts/benchmarks/run.py [NAME ...] [--plot FILE]

Every figure is a ratio within this run. All of it takes about three hours, two cores and 25 GB of disk.
"""

import argparse
import os
import sys
from functools import partial
from pathlib import Path


def main() -> None:
    # Before NumPy and StOpt load. Dask's workers inherit it.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    sys.path[0] = str(Path(__file__).parents[1])
    from benchmarks import cluster, contracts, given_paths, kernels, marginal, peers, spreading, sweeps

    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", help="by default, all")
    parser.add_argument("--plot", default="benchmark.png", help="where to draw error against time")
    options = parser.parse_args()
    functions = [kernels.fast_step, kernels.general_step, kernels.search, kernels.vectorised]
    functions += [marginal.grids, marginal.more_paths, marginal.thirty_states, marginal.intervals]
    functions += [cluster.start_up, cluster.overhead, cluster.two_workers, cluster.large_slice, cluster.costs]
    functions += [contracts.races, contracts.battery, contracts.growth, contracts.parts_of_a_step]
    functions += [given_paths.given_accuracy, given_paths.given_growth]
    functions += [sweeps.small_cases]
    functions += [spreading.many_workers, spreading.finer_lattices, spreading.counts]
    known = {"peers": partial(peers.race, options.plot)} | {
        function.__name__: function for function in functions
    }
    if unknown := set(options.names) - set(known):
        parser.error(f"no benchmark is called {unknown.pop()}; choose from {', '.join(known)}")
    print("| Case | Measured | Ratio | Target | |\n|---|---|---|---|---|")
    for name in options.names or known:
        for line in known[name]():
            print(line, flush=True)


if __name__ == "__main__":
    main()
