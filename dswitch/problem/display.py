"""A problem's keys as HTML, for notebooks."""

import inspect
from collections.abc import Iterator, Mapping
from typing import Any

from dswitch import markup

_NAMED_TABLES = ("state", "stock", "jump", "regime")  # as in [state.NAME], which get a row for each name


def problem_html(source: Mapping[str, Any]) -> str:
    """`source` is `Problem.source`."""
    parts = [markup.table([], _flat({k: v for k, v in source.items() if not isinstance(v, Mapping)}))]
    for key, entries in source.items():
        if key in _NAMED_TABLES:
            shown = {name: dict(_flat(entries[name] or {})) for name in list(entries)[: markup.MOST_ROWS]}
            columns = list(dict.fromkeys(column for entry in shown.values() for column in entry))
            rows = [[name, *(entry.get(column, "") for column in columns)] for name, entry in shown.items()]
            parts.append(markup.table([key, *columns], rows, total=len(entries)))
        elif isinstance(entries, Mapping):
            pairs = list(_curves(entries) if key == "curve" else _flat(entries))
            parts.append(markup.table([key, ""], pairs[: markup.MOST_ROWS], total=len(pairs)))
    return markup.block("dswitch problem", *parts)


def _flat(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Dotted keys, and their values as text."""
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _flat(value, f"{prefix}{key}.")
        elif value is not None:
            yield f"{prefix}{key}", _written(value)


def _curves(curves: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    for name, curve in curves.items():
        values = curve["values"]
        yield name, f"{len(values):,} values, from {min(values):g} to {max(values):g}"


def _written(value: object) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_written, value))}]"
    if callable(value):
        return f"a function of ({', '.join(inspect.signature(value).parameters)})"
    return f"{value:.10g}" if isinstance(value, float) else str(value).removesuffix("T00:00:00")
