"""Input that would be read as something else, and input that is too large."""

import pytest
from helpers import PLANT, plant

import dswitch
from dswitch.errors import InputError, SolverWarning
from dswitch.problem import record

pytestmark = pytest.mark.filterwarnings("error::dswitch.errors.SolverWarning")

BARE = PLANT.replace("discount = 0.1\ndecisions = 12\n", "")
TABLES = BARE + "[define]\n[correlation]\n[method]\n[curve.f]\ntimes = [0, 1]\nvalues = [1, 2]\n"


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "p.toml").write_text(text)
        return dswitch.load(tmp_path / "p.toml")

    return load


@pytest.mark.parametrize(
    "table", ["parameters", "define", "state.x", "regime.on", "cost", "correlation", "method", "curve.f"]
)
@pytest.mark.parametrize(
    "line",
    ["discount = 0.5", "decisions = 4", "max_switches = 2", "start = 2027-01-01", 'start = "2027-01-01"'],
)
def test_a_key_under_a_table(load, table, line):
    with pytest.raises(InputError, match=rf"^{table}\.{line.split()[0]}: .*above the file's first table"):
        load(TABLES.replace(f"[{table}]\n", f"[{table}]\n{line}\n"))


def test_a_parameter_that_only_an_unused_definition_uses():
    with pytest.raises(InputError, match=r"parameters\.discount: no expression uses it"):
        plant(discount=None, parameters={"discount": 0.1}, define={"factor": "exp(-discount * t)"})


@pytest.mark.parametrize(
    "keys",
    [
        {"regime": {"on": {"profit": "exp(-discount * t)"}}},
        {"regime": {"on": {"profit": "factor"}}, "define": {"factor": "exp(-discount * t)"}},
        {"regime": {"on": {"profit": lambda discount: discount}}},
        {"regime": {"on": {}, "start": {}}, "cost": {"on": {"start": "discount"}, "start": {"on": 1}}},
        {"discount": "discount / 100"},
        {"decisions": None, "horizon": "decisions / 12", "parameters": {"decisions": 12}},
    ],
)
def test_a_parameter_that_is_used_may_have_any_name(keys):
    problem = plant(**{"discount": None, "parameters": {"discount": 5, "start": 3}} | keys)
    assert record.from_json(record.to_json(problem)).source == problem.source


@pytest.mark.parametrize(("name", "advice"), [("min_stay", r"\[regime"), ("discount_rate", 'discount = "')])
def test_other_unused_names_that_look_like_keys(load, name, advice):
    with pytest.warns(SolverWarning, match=rf"parameters\.{name} is not used.*{advice}"):
        load(BARE.replace("[parameters]", f"[parameters]\n{name} = 0.5"))


def test_a_parameter_that_the_key_overrules(load):
    with pytest.warns(SolverWarning, match=r"parameters\.discount is not used"):
        assert load(PLANT.replace("[parameters]", "[parameters]\ndiscount = 0.5")).discount == 0.1


@pytest.mark.parametrize(
    "date", ['"2027-12-31"', "2027-12-31", '"31/12/2027"', '"12/31/27"', '"2027-12"', "20271231", "2028"]
)
def test_a_date_as_the_horizon(load, date):
    with pytest.raises(InputError, match=r'^horizon: .*horizon = "\d+ / 365"'):
        load(PLANT.replace("horizon = 1.0", f"start = 2027-01-01\nhorizon = {date}"))


def test_the_horizon_is_offered():
    with pytest.raises(InputError, match='horizon = "364 / 365", or "365 / 365"'):
        plant(start="2027-01-01", horizon="2027-12-31")


@pytest.mark.parametrize(
    "keys",
    [
        {"regime": {"on": {"profit": "where(t > 2027-06-01, x, 0)"}}},
        {"regime": {"on": {"min_stay": "2027/06/01"}}},
        {"parameters": {"expiry": "1/6/2027"}},
        {"decisions": "2027-06"},
    ],
)
def test_a_date_as_any_other_number(keys):
    with pytest.raises(InputError, match="is a date, where a number is expected"):
        plant(**keys)


@pytest.mark.parametrize(
    ("text", "value"), [("1/12/30", 1 / 360), ("2000/12/30", 2000 / 360), ("31/365", 31 / 365)]
)
def test_arithmetic_is_no_date(text, value):
    assert plant(start="2027-01-01", horizon=text).horizon == pytest.approx(value)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"regime": {f"r{i}": {} for i in range(5000)}}, "5,000 regimes are over the limit of 1,000"),
        (
            {"state": {f"s{i}": {"initial": 0} for i in range(2000)}},
            "2,000 states are over the limit of 1,000",
        ),
        ({"decisions": 1e12}, "decisions: .* over the limit of 10,000,000"),
    ],
)
def test_limits(keys, message):
    with pytest.raises(InputError, match=message):
        plant(**keys)
