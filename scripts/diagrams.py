"""Draw the pictures of docs/how-it-works.md.

python scripts/diagrams.py
"""

import io

import numpy as np
from matplotlib.figure import Figure
from pages import ROOT, save_small
from scipy.cluster.vq import kmeans2

import dswitch

GREY, ORANGE, BLUE = "#6b7785", "#e69f00", "#0072b2"
INCHES = (9, 3.6)
START, STOP = 2000, 500  # the costs of switching


def one_step() -> Figure:
    """The README's plant, five weeks before its horizon."""
    plant = dswitch.Problem(
        horizon=182 / 365,
        decisions=26,
        state={"power": {"initial": 70, "drift": "4 * power * log(70 / power)", "volatility": "0.8 * power"}},
        regime={"off": {}, "on": {"profit": "8760 * (power - 65)"}},
        cost={"off": {"on": START}, "on": {"off": STOP}},
    )
    result = dswitch.solve(plant, dswitch.Markovian(points=400))
    date = result["solver_continuation"].isel(time=21).sel(power=slice(52, 80))
    power, (off, on) = date["power"].values, date.transpose(..., "power").values
    stop_at, start_at = np.interp([-STOP, START], on - off, power)

    figure = Figure(figsize=INCHES, layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(power, off, color=GREY, label="C(off)")
    left.plot(power, on, color=ORANGE, label="C(on)")
    left.legend(frameon=False)
    left.set(title="Continuation values", xlabel="power price")
    right.plot(power, on - off, color="black")
    right.axhline(START, color=ORANGE, linestyle="--", label="cost of a start")
    right.axhline(-STOP, color=GREY, linestyle="--", label="minus the cost of a stop")
    right.axvspan(stop_at, start_at, color=BLUE, alpha=0.15, linewidth=0, label="stay as you are")
    right.legend(loc="lower right")
    right.set(title="C(on) - C(off)", xlabel="power price")
    return figure


def points() -> Figure:
    """A sketch of the two kinds of grid, on a cloud of two correlated states."""
    cloud = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 4000)
    nodes, cell = kmeans2(cloud, cloud[:24], iter=50, minit="matrix")
    line = np.linspace(-3.6, 3.6, 15)

    figure = Figure(figsize=INCHES, layout="constrained")
    left, right = figure.subplots(1, 2)
    left.scatter(*cloud.T, s=3, color="#c9d0d8", linewidth=0)
    left.scatter(*np.meshgrid(line, line), s=10, color="black")
    right.scatter(*cloud.T, s=4, c=cell % 20, cmap="tab20", linewidth=0)
    right.scatter(*nodes.T, s=14, color="black")
    for axes, title in ((left, "A lattice"), (right, "One date of a tree: nodes and their cells")):
        axes.set(title=title, xlabel="power", ylabel="gas", xticks=[], yticks=[], xlim=(-4, 4), ylim=(-4, 4))
    return figure


if __name__ == "__main__":
    for name, figure in (("one-step", one_step()), ("points", points())):
        image = io.BytesIO()
        figure.savefig(image, format="png", dpi=100)
        save_small(image, ROOT / "docs" / "images" / f"{name}.png")
