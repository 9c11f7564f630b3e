"""The four schemes, by method and name: how each plans a solve, and how its result is read."""

import xarray as xr

from dswitch.errors import InputError
from dswitch.marginal.own.plan import OwnTreePlan
from dswitch.marginal.paper import PaperTreePlan
from dswitch.marginal.plan import TreePlan
from dswitch.marginal.rule import SolvedTree
from dswitch.markovian.paper import PaperLatticePlan
from dswitch.markovian.plan import LatticePlan
from dswitch.markovian.result import SolvedLattice, SolvedPaperLattice
from dswitch.methods import Marginal, Markovian, are_own_paths
from dswitch.paths.rule import SolvedMethod
from dswitch.process.dynamics import Dynamics
from dswitch.process.euler import EulerDynamics
from dswitch.runtime.plan import Plan
from dswitch.store.schema import Json


def make_plan(dynamics: Dynamics, method: Markovian | Marginal) -> Plan:
    stock = dynamics.problem.stock
    if method.levels and stock is None:
        raise InputError("method.levels is the grid of a stock, and the problem has none. Remove it.")
    if isinstance(method, Marginal) and are_own_paths(method.paths):
        return OwnTreePlan(dynamics, method)
    if method.scheme == "paper":
        if stock is not None:
            raise InputError(f"{stock.key}: the paper's schemes take no stock. Remove method.scheme.")
        if jumps := dynamics.problem.jumps:
            raise InputError(f"{jumps[0].key}: the paper's schemes take no jumps. Remove method.scheme.")
        euler = EulerDynamics(dynamics.problem)
        return (
            PaperLatticePlan(euler, method) if isinstance(method, Markovian) else PaperTreePlan(euler, method)
        )
    return LatticePlan(dynamics, method) if isinstance(method, Markovian) else TreePlan(dynamics, method)


def solved_method(result: xr.Dataset, method: Json, dynamics: Dynamics) -> SolvedMethod:
    """`method` is the result's own, as resolved."""
    problem, is_lattice = dynamics.problem, method["name"] == Markovian.name
    if method["scheme"] == "paper" and is_lattice:
        return SolvedPaperLattice(result, method, EulerDynamics(problem))
    if method["scheme"] == "paper":
        return SolvedTree(result, method, EulerDynamics(problem), intervals=method["steps"])
    if is_lattice:
        return SolvedLattice(result, method, dynamics)
    return SolvedTree(result, method, dynamics, intervals=problem.decisions or method["steps"])
