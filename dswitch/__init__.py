"""Optimal switching by quantization, on Dask, into Zarr and xarray."""

from dswitch.methods import Marginal, Markovian
from dswitch.policy.boundaries import boundaries
from dswitch.policy.bounds import bounds
from dswitch.policy.decide import decide
from dswitch.policy.plot import plot
from dswitch.policy.sensitivities import sensitivities
from dswitch.policy.simulate import simulate
from dswitch.problem.file import load
from dswitch.problem.model import Problem
from dswitch.solver import solve
from dswitch.version import __version__

__all__ = [
    "Marginal",
    "Markovian",
    "Problem",
    "__version__",
    "boundaries",
    "bounds",
    "decide",
    "load",
    "plot",
    "sensitivities",
    "simulate",
    "solve",
]
