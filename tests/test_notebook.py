import re
from html import unescape
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from helpers import plant

import dswitch
from dswitch import notebook

NAME = "<i>$on$ & more</i>"


def rows(markup):
    return [
        [unescape(cell) for cell in re.findall(r"<t[hd] [^>]*>(.*?)</t[hd]>", row)]
        for row in re.findall(r"<tr>(.*?)</tr>", markup)
    ]


@pytest.fixture(scope="module")
def problem():
    return plant(regime={"off": {}, NAME: {"profit": lambda x: x}}, decisions=2)


@pytest.fixture(scope="module")
def result(problem):
    return dswitch.solve(problem, dswitch.Markovian(points=24))


def test_a_problem_shows_its_keys(problem):
    markup = problem._repr_html_()
    assert [NAME, "a function of (x)"] in rows(markup) and ["decisions", "2"] in rows(markup)
    assert "<i>" not in markup


def test_a_result_shows_its_values_and_its_warning(result):
    markup = notebook.summary(result.assign_attrs(warning="<i>missed</i>"))
    head, _, (name, value, _), *_ = rows(markup)
    assert head == ["Starting in", "Value", "Error"] and name == NAME
    assert abs(float(value) - result.initial_value[1]) <= result.initial_error.max()
    assert "missed" in markup and "<i>" not in markup


@pytest.mark.parametrize(
    ("tool", "heading"),
    [
        (lambda result: dswitch.decide(result, 0, {"x": [0.0, 0.5]}), "Action"),
        (dswitch.boundaries, "action_above"),
        (dswitch.sensitivities, "Sensitivity"),
        (lambda result: dswitch.simulate(result, 100), "95%"),
        (lambda result: dswitch.bounds(result, paths=100), "Upper"),
    ],
)
def test_a_tools_table(result, tool, heading):
    markup = notebook.summary(tool(result))
    head, *body = rows(markup)
    assert heading in head and any(NAME in row for row in body) and "<i>" not in markup


def test_a_sweep_shows_why_a_case_failed(problem):
    with pytest.warns(dswitch.SolverWarning):
        table = dswitch.sweep(problem, {"cost.default": [0.1, "<b>"]}, dswitch.Markovian(points=12))
    markup = notebook.summary(table)
    head, *_, failed = rows(markup)
    assert head[:2] == ["cost.default", "Starting in"] and failed[:3] == ["<b>", NAME, "none"]
    assert "cost.default" in failed[head.index("Message")] and markup.count("<b>") == 1


def test_a_long_table_is_cut(result):
    markup = notebook.summary(dswitch.decide(result, 0, {"x": np.linspace(0, 0.1, 500)}))
    assert len(rows(markup)) == 41 and "of 1,000 rows" in markup


def test_other_datasets_are_left_to_xarray(result):
    known = {}
    formatter = SimpleNamespace(for_type=known.__setitem__)
    notebook.register(SimpleNamespace(display_formatter=SimpleNamespace(formatters={"text/html": formatter})))
    show = known[xr.Dataset]
    assert "dswitch result" in show(result.sel(regime="off")) and "xr-wrap" in show(result)
    for other in (xr.Dataset({"a": 1}), result[["value"]], result.drop_attrs()):
        assert "<details>" not in show(other) and "xr-wrap" in show(other)
