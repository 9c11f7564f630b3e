"""Optimal switching by quantization, on Dask, into Zarr and xarray."""

from dswitch.methods import Marginal, Markovian
from dswitch.problem.file import load
from dswitch.problem.model import Problem
from dswitch.solver import solve
from dswitch.version import __version__

__all__ = ["Marginal", "Markovian", "Problem", "__version__", "load", "solve"]
