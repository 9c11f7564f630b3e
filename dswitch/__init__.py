"""Optimal switching by quantization, on Dask, into Zarr and xarray.

The public names are imported on first use. Their libraries take a second or more to load, and the
command must be ready for Ctrl-C before that.
"""

import importlib
import sys

from dswitch.version import __version__

TYPE_CHECKING = False  # as in `typing`, which is itself slow to import
if TYPE_CHECKING:
    from dswitch.errors import InputError, RunError, SolverWarning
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
    from dswitch.sweeps.sweep import sweep

__all__ = [
    "InputError",
    "Marginal",
    "Markovian",
    "Problem",
    "RunError",
    "SolverWarning",
    "__version__",
    "boundaries",
    "bounds",
    "decide",
    "load",
    "plot",
    "sensitivities",
    "simulate",
    "solve",
    "sweep",
]

_MODULES = {
    "InputError": "errors",
    "Marginal": "methods",
    "Markovian": "methods",
    "Problem": "problem.model",
    "RunError": "errors",
    "SolverWarning": "errors",
    "boundaries": "policy.boundaries",
    "bounds": "policy.bounds",
    "decide": "policy.decide",
    "load": "problem.file",
    "plot": "policy.plot",
    "sensitivities": "policy.sensitivities",
    "simulate": "policy.simulate",
    "solve": "solver",
    "sweep": "sweeps.sweep",
}


def __getattr__(name: str) -> object:
    if name == "errors":  # so that `dswitch.errors.InputError` needs no import of its own
        return importlib.import_module("dswitch.errors")
    if name not in _MODULES:
        raise AttributeError(f"module 'dswitch' has no attribute '{name}'")
    globals()[name] = getattr(importlib.import_module(f"dswitch.{_MODULES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


if "IPython" in sys.modules and (_shell := sys.modules["IPython"].get_ipython()) is not None:
    importlib.import_module("dswitch.notebook").register(_shell)
