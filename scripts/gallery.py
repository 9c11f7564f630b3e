"""Make the manual's gallery: docs/gallery.md, and a picture of each bundled example.

    python scripts/gallery.py [NAME ...]

With names, only those examples are solved and drawn again.
"""

import io
import re
import sys
from pathlib import Path

import xarray as xr
from pages import save_small

import dswitch
from dswitch import examples
from dswitch.cli.common import figure

DOCS = Path(__file__).parents[1] / "docs"
DOTS_PER_INCH = 80

INTRODUCTION = """\
# Gallery

Each bundled example is solved here with its default settings, and drawn by [`plot`](policy.md#plots).
Their numbers are made up, except in `paper`. `dswitch examples NAME > my.toml` gives one to start from, and
`python scripts/gallery.py` makes this page.
"""

# In the page's order: what to say of each example, and the options of its picture.
ENTRIES: dict[str, tuple[str, dict[str, str]]] = {
    "plant": (
        "A 400 MW gas plant on a forward curve, dispatched daily at no, low or full load, with start costs\n"
        "and minimum run times. It starts at a higher price than it stops at, so the best regime depends on\n"
        "the current one. Values are in millions of euros.",
        {},
    ),
    "storage": (
        "A year of gas [storage](storage.md) with ratchets, empty at both ends. It fills in summer and\n"
        "empties in winter, and trades around that plan as the price moves. The intrinsic value is what the\n"
        "best fixed plan earns.",
        {},
    ),
    "swing": (
        "The right to buy one unit at the strike on up to 8 of 31 days. The rights are a stock that can\n"
        "only fall. The more are left, and the nearer the end, the lower the price at which one is used.",
        {},
    ),
    "battery": (
        "A battery of 2 MW and 4 MWh, traded every hour for four weeks on a price with two peaks a day. It\n"
        "loses 12% on a round trip, and must end at least half full.",
        {},
    ),
    "peaker": (
        "A plant whose fuel costs more than power usually does, so it earns its money in price spikes. The\n"
        "spikes and its breakdowns are [jumps](jumps.md). Values are for each MW.",
        {},
    ),
    "mine": (
        "A copper mine that can be mothballed, reopened or abandoned. Its reserves fall only while it is\n"
        "open, so the regime drives a state. Values are in millions of dollars.",
        {},
    ),
    "ten-factor": (
        "A plant under six factors for power and four for gas. That is too many for a lattice, so\n"
        "[the tree](how-it-works.md#the-tree) solves it, and the picture is a slice through two of them.",
        {},
    ),
    "paper": (
        "The test problem of [Gassiat, Kharroubi and Pham](paper.md), with switching at any time. Its value\n"
        "is known: 2.6250538 from regime one, and 2.1284593 from regime two. Regime one is left only above\n"
        "x = 21.2, which few paths reach.",
        {},
    ),
}


def values(result: xr.Dataset) -> str:
    """A Markdown table, by starting regime."""
    names = [name for name in ("initial_value", "initial_error", "intrinsic_value") if name in result]
    rows = [["Starting in", "Value", "Error", "Intrinsic value"][: 1 + len(names)]]
    error, scale = float(result["initial_error"].max()), float(abs(result["initial_value"]).max())
    for regime in result["regime"].values:
        own = result.sel(regime=regime)
        rows.append([f"`{regime}`", *(figure(float(own[name]), error, scale) for name in names)])
    head, *body = (f"| {' | '.join(row)} |" for row in rows)
    return "\n".join([head, "|---" * len(rows[0]) + "|", *body])


def section(name: str) -> str:
    """Solve an example, save its picture, and return its part of the page."""
    text, options = ENTRIES[name]
    result = dswitch.solve(dswitch.load(examples.path(name)))
    image = io.BytesIO()
    dswitch.plot(result, **options).savefig(image, format="png", dpi=DOTS_PER_INCH)
    save_small(image, DOCS / "images" / "gallery" / f"{name}.png")
    flags = "".join(f" --{option} {value}" for option, value in options.items())
    commands = f"    dswitch solve {name} -o {name}.zarr\n    dswitch plot {name}.zarr -o {name}.png{flags}"
    picture = f"![The {name} example: its value, operation and policy](images/gallery/{name}.png)"
    return "\n\n".join([f"## {name}", text, commands, values(result), picture]) + "\n"


def main(names: list[str]) -> None:
    if unknown := set(names) - set(ENTRIES):
        sys.exit(f"No example is called {', '.join(sorted(unknown))}. Choose from {', '.join(ENTRIES)}.")
    page = DOCS / "gallery.md"
    parts = re.split(r"\n(?=## )", page.read_text(encoding="utf-8"))[1:] if page.exists() else []
    sections = {part.split()[1]: part for part in parts}
    for name in names or ENTRIES:
        print(name, flush=True)
        sections[name] = section(name)
        kept = [sections[name] for name in ENTRIES if name in sections]
        page.write_text("\n".join([INTRODUCTION, *kept]), encoding="utf-8")


if __name__ == "__main__":
    main(sys.argv[1:])
