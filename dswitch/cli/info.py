"""The command info."""

import json
from argparse import Namespace

from dswitch.cli import sweeping
from dswitch.cli.common import print_facts, print_json
from dswitch.cli.describing import answer, describe_method, print_values, problem_facts
from dswitch.store import reading, records
from dswitch.store.contents import Depth, SealedContents
from dswitch.store.failures import storage_errors
from dswitch.store.location import Location
from dswitch.store.schema import SWEEP, Json, is_sweep
from dswitch.sweeps.sweep import load_table

_CHECKED = {
    Depth.METADATA: "the metadata; --verify reads every chunk",
    Depth.SIZES: "the metadata, and the size of every chunk; --verify reads them",
    Depth.CONTENTS: "every chunk",
}


def info(options: Namespace) -> None:
    location = Location(options.store)
    with storage_errors(location):
        attrs = reading.require_attributes(location)
        if attrs["status"] == "complete" and is_sweep(attrs):
            _finished_sweep(location, attrs, options)
        elif attrs["status"] == "complete" or options.verify:  # an unfinished store fails verification
            _finished(location, attrs, options)
        else:
            _unfinished(location, attrs, options)


def _finished(location: Location, attrs: Json, options: Namespace) -> None:
    contents = reading.open_contents(location)
    depth = Depth.CONTENTS if options.verify else contents.affordable_depth()
    result = reading.open_result(location, depth=depth)
    has_checksums = isinstance(contents, SealedContents)
    if options.json:
        checks = {"checked": depth.name.lower(), "checksums": has_checksums}
        print_json(_json_heading(attrs) | answer(result) | {"sizes": dict(result.sizes)} | checks)
        return
    sizes = ", ".join(f"{dim}: {length}" for dim, length in result["value"].sizes.items())
    facts = _heading(location, attrs, "complete") | {
        "Method": describe_method(json.loads(attrs["method"])),
        "Holds": f"value and policy ({sizes})",
        "Checked": _CHECKED[depth],
    }
    if not has_checksums:
        facts["Checked"] += ". It has no checksums, so a changed number may pass"
    if "warning" in attrs:
        facts["Warning"] = attrs["warning"]
    if records.read_run(location):
        facts["Pending"] = (
            "a run to replace this result has not ended. Repeat its command without --overwrite"
        )
    print_facts(facts)
    print()
    print_values(result)


def _finished_sweep(location: Location, attrs: Json, options: Namespace) -> None:
    table = load_table(location)  # which reads every chunk of the table itself
    kept = [folder for folder in table["store"].values.flat if folder] if "store" in table else []
    if options.verify:
        reading.open_result(location, depth=Depth.CONTENTS)
        for folder in kept:
            reading.open_result(location.inside(folder), depth=Depth.CONTENTS)
    if options.json:
        print_json(_json_heading(attrs) | sweeping.as_json(table))
        return
    facts = _heading(location, attrs, "complete") | {"Cases": sweeping.describe_cases(table)}
    if kept:
        checked = "all checked" if options.verify else "which --verify reads"
        facts["Holds"] = f"{len(kept)} whole results, {checked}"
    if "warning" in attrs:
        facts["Warning"] = attrs["warning"]
    print_facts(facts)
    print()
    sweeping.print_cases(table, has_store=True)


def _unfinished(location: Location, attrs: Json, options: Namespace) -> None:
    run = records.read_run(location)
    saved = records.read_progress(location, run) if run else None
    stages = list(saved.stages) if saved else []
    if saved and SWEEP in saved.stages:
        stages = [f"{len(saved.stages[SWEEP])} cases"]
    if options.json:
        print_json(_json_heading(attrs) | {"checkpoints": stages})
        return
    status = "unfinished: it holds no answer yet. Repeat its command to resume."
    reached = stages[-1] if stages else "no checkpoint"
    print_facts(_heading(location, run.attrs if run else attrs, status) | {"Reached": reached})


def _heading(location: Location, attrs: Json, status: str) -> dict[str, str]:
    release = json.loads(attrs["versions"])["dswitch"]
    store = f"{location} (format {attrs['format_version']}, by dswitch {release})"
    return {"Store": store, "Status": status} | problem_facts(json.loads(attrs["problem"]))


def _json_heading(attrs: Json) -> Json:
    versions = json.loads(attrs["versions"])
    return {"status": attrs["status"], "format_version": attrs["format_version"], "versions": versions}
