"""Tables 1 and 2 of Gassiat, Kharroubi and Pham (2012), by the paper's own schemes, beside its figures.

python scripts/paper_tables.py [1] [2]
"""

import sys
import time
from collections.abc import Iterable

from references import paper_form

import dswitch

# (steps, 1 / spacing, quantizer): the printed value from regime two, at x = 3.
TABLE_1 = {
    (10, 10, 10): 2.1925,
    (10, 10, 100): 2.1863,
    (10, 10, 1000): 2.1852,
    (10, 100, 1000): 2.1882,
    (10, 100, 5000): 2.1882,
    (100, 10, 100): 2.1218,
    (100, 10, 1000): 2.1213,
    (100, 10, 5000): 2.1213,
    (100, 100, 100): 2.1250,
    (100, 100, 1000): 2.1250,
}
# (steps, nodes)
TABLE_2 = {
    (10, 100): 2.2080,
    (10, 1000): 2.2174,
    (10, 10_000): 2.1276,
    (100, 1000): 2.1233,
    (100, 10_000): 2.1316,
    (100, 50_000): 2.1301,
    (1000, 10_000): 2.1161,
    (1000, 50_000): 2.1213,
}


def show(
    heading: str,
    scale: str,
    rows: Iterable[tuple[tuple[int, ...], float, dswitch.Markovian | dswitch.Marginal]],
) -> None:
    form = paper_form()
    overrides = {f"parameters.{name}": value for name, value in form._asdict().items()}
    problem, exact = dswitch.load("paper", overrides | {"state.x.scale": scale}), form.value(3.0)[1]
    print(f"\nThe closed form is {exact:.7f}.\n")
    print(
        f"| {heading} | Printed | dswitch | Less the printed | Less the closed form | Seconds |\n"
        + "|---" * 6
        + "|"
    )
    for row, printed, method in rows:
        began = time.perf_counter()
        found = dswitch.solve(problem, method)["initial_value"].sel(regime="two").item()
        figures = f"{printed:.4f} | {found:.4f} | {found - printed:+.4f} | {found - exact:+.4f}"
        print(f"| {', '.join(map(str, row))} | {figures} | {time.perf_counter() - began:.1f} |", flush=True)


def main(tables: list[str]) -> None:
    if "1" in tables:
        lattices = {
            (m, inverse, n): dswitch.Markovian(
                scheme="paper", steps=m, spacing=1 / inverse, radius=30, quantizer=n
            )
            for m, inverse, n in TABLE_1
        }
        show("m, 1/δ, N", "linear", ((row, printed, lattices[row]) for row, printed in TABLE_1.items()))
    if "2" in tables:  # the paper quantizes the Brownian motion, which is the logarithm of x less a drift
        trees = {(m, n): dswitch.Marginal(scheme="paper", steps=m, nodes=n, paths=10**6) for m, n in TABLE_2}
        show("m, N̄", "log", ((row, printed, trees[row]) for row, printed in TABLE_2.items()))


if __name__ == "__main__":
    main(sys.argv[1:] or ["1", "2"])
