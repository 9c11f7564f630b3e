"""A finished tree, opened to value other profits and costs on the same dynamics."""

import json
from typing import NamedTuple

from dswitch.errors import InputError
from dswitch.marginal.tree import MODEL, Tree
from dswitch.methods import Marginal
from dswitch.problem import record
from dswitch.process.dynamics import Dynamics
from dswitch.store.contents import Depth
from dswitch.store.reading import open_result
from dswitch.store.schema import TREE, Json


class Source(NamedTuple):
    tree: Tree
    sizes: list[int]  # the nodes of each date
    method: Json  # as resolved


def open_tree(dynamics: Dynamics, method: Marginal, fixed: tuple[str, ...]) -> Source:
    """The tree of `method.tree`. It fixes the scheme, the nodes, and the options that `fixed` names."""
    try:
        result = open_result(method.tree)
    except InputError as error:
        raise InputError(f"method.tree: {error}") from None
    old, place = json.loads(result.attrs["method"]), f"method.tree: {method.tree}"
    if old["name"] != method.name:
        raise InputError(
            f"{place} was solved on a lattice, and holds no tree. Make one with --method marginal."
        )
    fix = "Solve without method.tree to train another."
    if "held_out" in old:
        raise InputError(f"{place} holds a tree that was trained on given paths. {fix}")
    if changed := record.law_differences(old["law"], record.law_of(dynamics.problem)):
        raise InputError(f"{place} holds a tree for other dynamics: {changed}. {fix}")
    dates, decisions = result.sizes["time"] - 1, dynamics.problem.decisions
    for option in ("scheme", "nodes", *fixed):
        had = dates if option == "steps" else old[option]
        if getattr(method, option) not in (None, had):
            raise InputError(
                f"{place} has {option} = {had}, and method.{option} is {getattr(method, option)}. {fix}"
            )
    if decisions and dates % decisions:
        raise InputError(f"{place} has {dates} steps, which is no multiple of decisions ({decisions}). {fix}")
    group = open_result(method.tree, group=TREE, depth=Depth.NONE)  # checked above
    arrays = {name: result[name].data for name in (*MODEL, "distortion")}
    arrays |= {f"{TREE}/{name}": group[name].data for name in group.data_vars}
    sizes = result["weight"].count("node").compute(scheduler="threads").values.tolist()
    return Source(Tree(dynamics, arrays), sizes, old)
