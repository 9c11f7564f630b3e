"""The commands solve, check and examples."""

import contextlib
import json
import math
import time
import warnings
from argparse import Namespace

import dask.utils

from dswitch import examples, methods, solver
from dswitch.cli.common import client_for, print_facts, print_json, settings
from dswitch.cli.describing import answer, describe_method, print_values, problem_facts
from dswitch.cli.expecting import expectation, expectation_facts
from dswitch.errors import InputError, SolverWarning
from dswitch.inputs import keys
from dswitch.problem.file import load
from dswitch.problem.model import Problem
from dswitch.runtime.capacity import Capacity, format_bytes
from dswitch.runtime.executor import Resources
from dswitch.runtime.plan import Plan
from dswitch.store.failures import storage_errors
from dswitch.store.location import Location


def solve(options: Namespace) -> None:
    began, plan = time.perf_counter(), _plan(options)
    location = None if options.output is None else Location(options.output)
    # Before a cluster is started, so that a finished store or a wrong one costs no place in a queue.
    result = solver.finished(plan, location, options.overwrite)
    if result is not None:
        solver.warn_of_miss(result)
        store = f"{options.output} (already solved)"
    else:
        store = options.output or "none; add -o STORE to keep the result"
        with client_for(options) as client:
            result = solver.execute(plan, options.output, client, options.overwrite, progress=True)
    seconds = time.perf_counter() - began
    if options.json:
        print_json(answer(result) | {"store": options.output, "seconds": seconds})
        return
    print_values(result)
    print()
    facts = {"Method": describe_method(json.loads(result.attrs["method"])), "Time": f"{seconds:.2f} s"}
    print_facts(facts | {"Store": store})


def check(options: Namespace) -> None:
    plan, resources = _plan(options), _planned_resources(options)
    location = Location(options.output or ".")
    with storage_errors(location):
        capacity = Capacity(resources, location.free_bytes())
    is_elsewhere = options.workers is not None and not options.output and _fits_only_elsewhere(plan, capacity)
    if is_elsewhere:
        capacity = capacity._replace(disk=math.inf)
    footprint = plan.check(capacity)
    method, problem = plan.summary(), plan.dynamics.problem
    expected = None if options.workers is None and options.threads is None else expectation(plan, capacity)
    if options.json:
        sizes = {"method": method, "memory": footprint.memory, "disk": footprint.result}
        print_json(sizes | ({"forecast": expected} if expected else {}))
        return
    facts = problem_facts(problem.source) | {"Method": describe_method(method)}
    if method["name"] == "markovian" and "tolerance" in method and not plan.method.options().get("points"):
        facts["Then"] = f"finer lattices if the tolerance of {method['tolerance']:g} needs them, and they fit"
    where = "on this machine" if options.workers is None else f"in each of {resources.workers} workers"
    facts["Memory"] = f"{format_bytes(footprint.memory)} {where}"
    facts["Disk"] = f"{format_bytes(footprint.result)} before compression"
    if expected:
        facts |= expectation_facts(expected, resources)
    print_facts(facts)
    print(f"\nThe problem is valid, and the plan fits{' the workers' if is_elsewhere else ''}.")


def show_examples(options: Namespace) -> None:
    if options.name:
        print(examples.text(options.name), end="")
        return
    for name in examples.names():
        print(f"{name:<12}{examples.text(name).splitlines()[0].lstrip('# ')}")


def _fits_only_elsewhere(plan: Plan, capacity: Capacity) -> bool:
    """Whether the plan needs more disk than this folder has. A cluster is often sized from a laptop."""
    needed = plan.check(capacity._replace(disk=math.inf)).result
    with contextlib.suppress(InputError):
        plan.check(capacity)
        return False
    warnings.warn(
        f"The result needs {format_bytes(needed)} of disk, and this folder has "
        f"{format_bytes(capacity.disk or 0)} free. Give -o to check the place where it will go.",
        SolverWarning,
        stacklevel=1,
    )
    return True


def _planned_resources(options: Namespace) -> Resources:
    """This machine, or the workers that --workers, --threads and --memory describe."""
    resources = Resources.local()
    if options.workers is not None:
        workers = keys.whole(options.workers, "--workers", 1)
        resources = Resources(workers, threads=1, memory=resources.memory / workers)
    if options.threads is not None:
        resources = resources._replace(threads=keys.whole(options.threads, "--threads", 1))
    if options.memory is None:
        return resources
    try:
        return resources._replace(memory=float(dask.utils.parse_bytes(options.memory)))
    except ValueError:
        raise InputError(f"--memory: expected a size such as 4GB, and found {options.memory!r}.") from None


def _plan(options: Namespace) -> Plan:
    return solver.plan(problem_for(options))


def problem_for(options: Namespace) -> Problem:
    """The problem file, with the flags laid over it."""
    overrides = settings(options.set, "--set")
    flags = {"name": options.method, "steps": options.steps, "tolerance": options.tolerance}
    overrides |= {f"method.{key}": value for key, value in flags.items() if value is not None}
    problem = load(options.problem, overrides)
    if options.method in methods.METHODS:  # the file's options for the other method no longer apply
        own = methods.option_names(methods.METHODS[options.method])
        foreign = {key for kind in methods.METHODS.values() for key in methods.option_names(kind)} - set(own)
        problem.method = {
            k: v for k, v in problem.method.items() if k not in foreign or f"method.{k}" in overrides
        }
    return problem
