import errno
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import pytest
from helpers import plant

import dswitch

NAMES = ["$5 to $_{10", "_idle", r"a\b \$ <&>"]


@pytest.fixture(scope="module")
def result():
    regimes = {name: {"profit": f"{i} * x"} for i, name in enumerate(NAMES)}
    return dswitch.solve(plant(regime=regimes, decisions=2), dswitch.Markovian(points=12))


def test_names_are_drawn_as_they_are_written(result, tmp_path):
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        dswitch.plot(result, tmp_path / "a.svg")
    drawn = set(ElementTree.parse(tmp_path / "a.svg").getroot().itertext())
    assert drawn >= {*NAMES, *(f"What to do in {name}" for name in NAMES)}


def test_a_failure_leaves_the_old_image(result, tmp_path, monkeypatch):
    def fill_the_disk(path, data):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "a.png").write_text("old")
    monkeypatch.setattr(Path, "write_bytes", fill_the_disk)
    with pytest.raises(dswitch.InputError, match="No space left"):
        dswitch.plot(result, tmp_path / "a.png")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
