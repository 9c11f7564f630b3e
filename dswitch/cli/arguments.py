"""The commands and their flags."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Sequence

from dswitch.cli import acting, info, solving, sweeping
from dswitch.version import __version__


def parser() -> ArgumentParser:
    """Its result's `run` is the function that carries out the chosen command."""
    about = "Optimal switching: when to start, stop or retune an asset, and what that is worth."
    root = ArgumentParser(
        prog="dswitch", description=about, epilog="Try: dswitch solve paper", allow_abbrev=False
    )
    root.add_argument("--version", action="version", version=f"dswitch {__version__}")
    commands = root.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(
        name: str, run: Callable[[Namespace], None], about: str, *groups: Callable[[ArgumentParser], None]
    ) -> ArgumentParser:
        """Add a command. Each of `groups` adds flags that several commands share."""
        own = commands.add_parser(
            name, help=about, description=about[0].upper() + about[1:] + ".", allow_abbrev=False
        )
        own.set_defaults(run=run)
        for group in groups:
            group(own)
        return own

    solve = command("solve", solving.solve, "solve a problem", _problem, _json, _cluster)
    solve.add_argument(
        "-o", "--output", metavar="STORE", help="a path or URL for the result; an unfinished one is resumed"
    )
    solve.add_argument("--overwrite", action="store_true", help="replace the dswitch result that STORE holds")

    sweep = command(
        "sweep", sweeping.sweep, "solve for every combination of some keys", _problem, _json, _cluster
    )
    sweep.add_argument(
        "--over", action="append", required=True, metavar="KEY=A,B,...", help="a dotted key, and its values"
    )
    sweep.add_argument(
        "-o", "--output", metavar="STORE", help="a path or URL for the table; an unfinished one is resumed"
    )
    sweep.add_argument("--keep", action="store_true", help="also store each case's whole result")
    sweep.add_argument("--overwrite", action="store_true", help="replace the dswitch result that STORE holds")

    examples = command(
        "examples", solving.show_examples, "list the bundled problems, or print one to start from"
    )
    examples.add_argument("name", nargs="?", metavar="NAME")

    check = command("check", solving.check, "validate a problem, and show the plan", _problem, _json)
    check.add_argument("-o", "--output", metavar="STORE", help="check that the result fits there")
    check.add_argument("--workers", type=int, metavar="N", help="plan for N workers")
    check.add_argument("--threads", type=int, metavar="T", help="the threads of each worker (1)")
    check.add_argument("--memory", metavar="SIZE", help="the memory of each worker, such as 4GB")

    describe = command(
        "info", info.info, "show what a store holds, and whether it is complete", _store, _json
    )
    describe.add_argument(
        "--verify", action="store_true", help="read every chunk, and fail if any is lost or damaged"
    )

    simulate = command(
        "simulate",
        acting.simulate,
        "run the policy on fresh paths, or your own",
        _store,
        _seed,
        _json,
        _cluster,
    )
    simulate.add_argument(
        "--paths", metavar="N|FILE", help="a number of fresh paths (20000), or a file of your own"
    )
    reading = simulate.add_argument_group("reading a CSV, .xlsx or Parquet file of paths")
    reading.add_argument("--decimal", metavar="MARK", help="'.' or ',', for numbers such as 1.250")
    reading.add_argument("--date-order", metavar="ORDER", help="dmy, mdy or ymd, for dates such as 01/02/27")
    reading.add_argument("--timezone", metavar="ZONE", help="the zone of its clock, such as Europe/Berlin")
    reading.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook")

    bounds = command(
        "bounds", acting.bounds, "give a 95%% interval for the value", _store, _seed, _json, _cluster
    )
    bounds.description = "Give a 95% interval for the value."
    bounds.add_argument("--paths", type=int, metavar="N", help="fresh paths; by default, some seconds' worth")

    slopes = command(
        "sensitivities",
        acting.sensitivities,
        "give the value's deltas by a curve, by parameters or by the states",
        _store,
        _seed,
        _json,
        _cluster,
    )
    slopes.add_argument("--curve", metavar="NAME", help="a delta for each period of this curve")
    slopes.add_argument("--by", metavar="PERIOD", help="row (default), day, week, month, quarter or year")
    slopes.add_argument("--parameters", nargs="+", metavar="NAME", help="a derivative by each of these")
    slopes.add_argument("--paths", type=int, metavar="N", help="fresh paths; by default, some seconds' worth")

    plot = command(
        "plot", acting.plot, "draw the value, the switching regions and simulated operation", _store, _cluster
    )
    plot.add_argument("-o", "--output", metavar="FILE", required=True, help="a .png, .svg or .pdf file")
    plot.add_argument("--time", metavar="T", help="the date to draw; by default, half way")
    plot.add_argument("--regime", metavar="NAME", help="the regime in which paths start")
    plot.add_argument("--states", metavar="X[,Y]", help="the states to draw")
    plot.add_argument(
        "--at", action="append", default=[], metavar="STATE=VALUE", help="where to slice another state"
    )
    return root


def spread_settings(words: Sequence[str]) -> list[str]:
    """Rewrite `--set a=1 b=2` as `--set a=1 --set b=2`, and likewise for `--over`.

    argparse's own lists would also swallow a problem's name that follows the pairs.
    """
    spread: list[str] = []
    for word in words:
        if spread[-2:-1] in (["--set"], ["--over"]) and "=" in word and not word.startswith("-"):
            spread.append(spread[-2])
        spread.append(word)
    return spread


def _problem(command: ArgumentParser) -> None:
    command.add_argument("problem", metavar="PROBLEM", help="a TOML file, or a bundled example's name")
    command.add_argument("--method", metavar="M", help="markovian or marginal")
    command.add_argument("--steps", type=int, metavar="N", help="time steps")
    command.add_argument("--tolerance", type=float, metavar="E", help="the relative error to refine to")
    command.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="override a dotted key of the file"
    )


def _store(command: ArgumentParser) -> None:
    command.add_argument("store", metavar="STORE", help="the path or URL of a result")


def _json(command: ArgumentParser) -> None:
    command.add_argument("--json", action="store_true", help="print JSON")


def _seed(command: ArgumentParser) -> None:
    command.add_argument("--seed", type=int, metavar="N", help="by default, the result's")


def _cluster(command: ArgumentParser) -> None:
    group = command.add_argument_group("where to run (by default, on this machine's threads)")
    group.add_argument("--workers", type=int, metavar="N", help="start N worker processes here")
    group.add_argument("--scheduler", metavar="ADDRESS", help="use a running Dask scheduler")
    group.add_argument("--cluster", metavar="FILE", help="start the cluster that FILE describes")
    group.add_argument("--dashboard", action="store_true", help="serve Dask's dashboard on loopback")
    for flag, what in (
        ("ca", "certificate authority"),
        ("cert", "client certificate"),
        ("key", "client key"),
    ):
        group.add_argument(f"--tls-{flag}", metavar="FILE", help=f"the {what} for a tls:// scheduler")
