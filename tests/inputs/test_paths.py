from datetime import datetime

import numpy as np
import pandas as pd
import pytest

from dswitch.errors import InputError, SolverWarning
from dswitch.inputs.paths import read_path_table
from dswitch.inputs.table import Options

pytestmark = pytest.mark.filterwarnings("error::dswitch.errors.SolverWarning")


@pytest.fixture
def read(tmp_path):
    def read(lines, states=("x",), start=None, **options):
        (tmp_path / "p.csv").write_text("\n".join(lines))
        return read_path_table(tmp_path / "p.csv", states, states, start, Options(**options))

    return read


@pytest.mark.parametrize("label", ["min", "max", "summer", "#2", "# 2", "Total", "mean", "note", "path"])
@pytest.mark.parametrize("position", [0, 1, 2])
def test_any_label_is_a_path(read, label, position):
    labels = ["a", "b"]
    labels.insert(position, label)
    rows = [f"{name},{t},{10 * i + t}" for i, name in enumerate(labels) for t in (0, 1)]
    paths = read(["path,time,x", ",,-", "# made by hand", *rows, "Source: desk 4"])
    assert paths.path.values.tolist() == labels
    assert paths.x.values.tolist() == [[0, 1], [10, 11], [20, 21]]


@pytest.mark.parametrize(
    ("header", "labels"),
    [
        ("x,x,x", "1 2 3"),
        ("x,x.1,x.2", "0 1 2"),
        ("x,x2,X3", "1 2 3"),
        ("x_low,x (base),x high", "low base high"),
        ("sim1,sim2,sim3", "sim1 sim2 sim3"),
        ("0,1,2", "0 1 2"),
    ],
)
def test_a_column_for_each_path(read, header, labels):
    paths = read(["Scenarios", f"time,{header}", "1,4,5,6", "0,1,2,3"])
    assert paths.path.values.tolist() == labels.split()
    assert paths.x.values.tolist() == [[1, 4], [2, 5], [3, 6]]


def test_columns_of_several_states_are_matched_by_label(read):
    paths = read(["time,x_a,x_b,x2_b,x2_a", "0,1,2,3,4", "1,1,2,3,4"], ("x", "x2")).sel(path="a", time=0)
    assert (paths.x, paths.x2) == (1, 4)


@pytest.mark.parametrize(
    ("lines", "states", "message"),
    [
        (["time,x,x_high", "0,1,2"], "x", "'x', 'x_high' may all be paths"),
        (["time,x,,", "0,1.5,2,3"], "x", "column 4 holds numbers, but has no name"),
        (["time,x,x_0,x_1", "0,1,2,3"], "x", "may all be paths"),
        (["time,power,gas", "0,1,2"], "x", "no column 'x'"),
        (["time,x_1,x_2,y", "0,1,2,3"], "xy", "those of y do not match"),
        (["path,time,x,x.1", "a,0,1,2"], "x", "one of the two layouts"),
        (["time,x_1,x_2", "0,1,2", "1,1,n/a"], "x", "row 3: 'n/a' in column 'x_2'"),
        (["run,time,x", "a,0,1", "b,0,1"], "x", "row 3: this time is repeated"),
        (["path,time,x", "a,0,1", "a,1,1", "b,0,1"], "x", "row 4: path b has other times"),
        (["path,time,x", "a,0,1", "a,1,1", "b,0,", "b,1,"], "x", "row 4: column 'x' is empty"),
        (["time;x", "0;1.250", "1;2.500"], "x", "ambiguous.*decimal"),
    ],
)
def test_messages(read, lines, states, message):
    with pytest.raises(InputError, match=message):
        read(lines, tuple(states))


def test_columns_that_are_not_used_are_named(read):
    with pytest.warns(SolverWarning, match="'low', 'high' name no state"):
        assert read(["time,x,low,high", "0,1,2,3", "1,4,5,6"]).x.values.tolist() == [[1, 4]]


def test_each_path_passes_through_the_repeated_hour(read):
    rows = [f"{path},2027-10-31 0{hour}:00,{i},2" for i, hour in enumerate((1, 2, 2, 3)) for path in "ab"]
    paths = read(["Path,time,S,s", *rows], ("S", "s"), datetime(2027, 10, 31), timezone="Europe/Berlin")
    np.testing.assert_allclose(paths.time * 8760, [1, 2, 3, 4])
    assert paths.S.values.tolist() == [[0, 1, 2, 3]] * 2 and (paths.s == 2).all()


def test_frames_workbooks_and_parquet(tmp_path):
    frame = pd.DataFrame({"x_1": [1.125, 2], "x_2": [3.0, 4]}, pd.date_range("2027-01-01", periods=2))
    frame.to_parquet(tmp_path / "p.parquet")
    frame.to_excel(tmp_path / "p.xlsx", index_label="time")
    for source in (frame, tmp_path / "p.parquet", tmp_path / "p.xlsx"):
        paths = read_path_table(source, ["x"], ["x"], datetime(2027, 1, 1), Options())
        assert paths.x.values.tolist() == [[1.125, 2], [3, 4]]
        assert paths.time.values.tolist() == [0, 1 / 365]
