"""The commands solve, check, examples and info."""

import json
import math
import re
import time
from typing import Any

import dask.utils
import xarray as xr

from dswitch import examples, methods, solver
from dswitch.cli.common import by_regime, client_for, figure, print_facts, print_json, print_table, settings
from dswitch.errors import InputError
from dswitch.inputs import keys
from dswitch.problem.file import load
from dswitch.runtime.executor import Resources
from dswitch.runtime.run import Room, size
from dswitch.store import reading
from dswitch.store.location import Location
from dswitch.store.workspace import PROGRESS


def solve(options: Any) -> None:
    began, plan = time.perf_counter(), _plan(options)
    location = None if options.output is None else Location(options.output)
    # Before a cluster is started, so that a finished store or a wrong one costs no place in a queue.
    with solver.storage_errors(location):
        done = solver.finished(plan, location, options.overwrite) is not None
    if done:
        result = solver.execute(plan, options.output, None, False, progress=False)
    else:
        with client_for(options) as client:
            result = solver.execute(plan, options.output, client, options.overwrite, progress=True)
    seconds = time.perf_counter() - began
    if options.json:
        print_json(_answer(result) | {"store": options.output, "seconds": seconds})
        return
    _print_values(result)
    print()
    facts = {"Method": _describe(json.loads(result.attrs["method"])), "Time": f"{seconds:.2f} s"}
    store = (
        f"{options.output}{' (already solved)' * done}"
        if options.output
        else "none; add -o STORE to keep the result"
    )
    print_facts(facts | {"Store": store})


def check(options: Any) -> None:
    plan, resources = _plan(options), Resources.local()
    if options.workers is not None:
        workers = keys.whole(options.workers, "--workers", 1)
        resources = Resources(workers, 1, resources.memory / workers)
    if options.memory is not None:
        try:
            resources = resources._replace(memory=float(dask.utils.parse_bytes(options.memory)))
        except ValueError:
            raise InputError(
                f"--memory: expected a size such as 4GB, and found {options.memory!r}."
            ) from None
    location = Location(options.output or ".")
    with solver.storage_errors(location):
        needs = plan.check(Room(resources, location.free_bytes()))
    method, problem = plan.summary(), plan.dynamics.problem
    if options.json:
        print_json({"method": method, "memory": needs.memory, "disk": needs.result})
        return
    facts = _facts(problem.source) | {"Method": _describe(method)}
    if method["name"] == "markovian" and "tolerance" in method and not plan.method.options().get("points"):
        facts["Then"] = f"finer lattices if the tolerance of {method['tolerance']:g} needs them, and they fit"
    where = "on this machine" if options.workers is None else f"in each of {resources.workers} workers"
    print_facts(
        facts
        | {"Memory": f"{size(needs.memory)} {where}", "Disk": f"{size(needs.result)} before compression"}
    )
    print("\nThe problem is valid, and the plan fits.")


def show_examples(options: Any) -> None:
    if options.name:
        print(examples.text(options.name), end="")
        return
    for name in examples.names():
        print(f"{name:<12}{examples.text(name).splitlines()[0].lstrip('# ')}")


def info(options: Any) -> None:
    with solver.storage_errors(location := Location(options.store)):
        attrs = reading.require_attributes(location)
        result = reading.open_result(location) if attrs["status"] == "complete" else None
        progress = location.read(PROGRESS) or {}
    versions, problem = json.loads(attrs["versions"]), json.loads(attrs["problem"])
    if options.json:
        answer = (
            {"checkpoints": list(progress)}
            if result is None
            else _answer(result) | {"sizes": dict(result.sizes)}
        )
        print_json(
            {
                "status": attrs["status"],
                "format_version": attrs["format_version"],
                "versions": versions,
                **answer,
            }
        )
        return
    facts = {"Store": f"{location} (format {attrs['format_version']}, by dswitch {versions['dswitch']})"}
    if result is None:
        status = "unfinished: it holds no answer yet. Repeat its solve command to resume."
        print_facts(
            facts
            | {"Status": status}
            | _facts(problem)
            | {"Reached": next(reversed(progress), "no checkpoint")}
        )
        return
    sizes = ", ".join(f"{dim}: {length}" for dim, length in result["value"].sizes.items())
    facts |= {"Status": "complete"} | _facts(problem) | {"Method": _describe(json.loads(attrs["method"]))}
    print_facts(
        facts
        | {"Holds": f"value and policy ({sizes})"}
        | ({"Warning": attrs["warning"]} if "warning" in attrs else {})
    )
    print()
    _print_values(result)


def _plan(options: Any) -> Any:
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
    return solver.plan(problem)


def _answer(result: xr.Dataset) -> dict[str, Any]:
    numbers = {name: by_regime(result[name]) for name in ("initial_value", "initial_error")}
    return numbers | {"method": json.loads(result.attrs["method"]), "warning": result.attrs.get("warning")}


def _print_values(result: xr.Dataset) -> None:
    values, errors = by_regime(result["initial_value"]), by_regime(result["initial_error"])
    worst, scale = max(errors.values()), max(map(abs, values.values()))
    rows = [
        [
            name,
            figure(value, worst, scale),
            "not estimated" if math.isnan(errors[name]) else f"{errors[name]:.1e}",
        ]
        for name, value in values.items()
    ]
    print_table([["Starting in", "Value", "Error"], *rows])


def _facts(source: dict[str, Any]) -> dict[str, str]:
    switching = (
        f"{source['decisions'] + 1:.0f} decision dates" if "decisions" in source else "switching at any time"
    )
    start = " from " + re.sub("T00:00:00$", "", source["start"]) if "start" in source else ""
    return {
        "States": ", ".join(source["state"]),
        "Regimes": ", ".join(source["regime"]),
        "Horizon": f"{source['horizon']:g}{start}, with {switching}",
    }


def _describe(method: dict[str, Any]) -> str:
    if method["name"] == "markovian":
        sizes = (
            f"{' x '.join(map(str, method['points'].values()))} points in {method['chunks']} "
            f"chunk{'s' * (method['chunks'] > 1)}"
        )
    else:
        sizes = f"{method['nodes']} nodes, {method['paths']} paths"
    return f"{method['name']}, {method['scheme']} scheme: {method['steps']} steps, {sizes}"
