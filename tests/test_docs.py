import re
from pathlib import Path

import pages
import pytest

import dswitch
from dswitch import examples, methods

ROOT = Path(__file__).parents[1]


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / page).read_text(encoding="utf-8"), re.S | re.M)


def largest_numbers(text):
    """Of each output on a page, but for its dates and the lines on how it was computed."""
    found = []
    for output in re.findall(r"^```text\n(.*?)^```", text, re.S | re.M):
        output = re.sub(r"^(Method|Time|Memory|Disk):.*|\d{4}-\d\d-\d\d|\d+ paths", "", output, flags=re.M)
        found.append(max(map(float, re.findall(r"\d+\.?\d*(?:e[-+]\d+)?", output))))
    return found


@pytest.mark.filterwarnings("error::dswitch.errors.SolverWarning")
@pytest.mark.parametrize("page", pages.PAGES)
def test_a_page_prints_what_it_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text = (ROOT / page).read_text(encoding="utf-8")
    if page == "docs/storage.md":  # whose bounds, deltas and picture take too long for the suite
        text = text[: text.index("`Intrinsic`")]
    if page == "README.md":  # whose commands the tutorial runs too
        text = re.sub(r"^dswitch (bounds|plot) .*\n|^dswitch\.plot.*\n", "", text, flags=re.M)
    shown = largest_numbers(text)
    assert shown and largest_numbers(pages.run(text)) == pytest.approx(shown, rel=0.02)
    assert "warning" not in capsys.readouterr().err
    assert all(Path(picture).exists() for picture in re.findall(r"^dswitch plot .* -o (\S+)", text, re.M))


def test_the_gallery_has_every_example():
    page = (ROOT / "docs/gallery.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^## (.*)", page, re.M)) == sorted(examples.names())


def test_the_reference_has_every_public_name():
    page = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    assert {*re.findall(r":: dswitch\.(\w+)", page), "__version__"} == set(dswitch.__all__)


def test_the_example_of_callables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(dict(blocks("docs/problems.md"))["python"], names := {"dswitch": dswitch})
    assert (names["result"].initial_value > 0).all()


def test_every_option_is_documented():
    page = (ROOT / "docs/methods.md").read_text(encoding="utf-8")
    assert [
        name
        for kind in methods.METHODS.values()
        for name in methods.option_names(kind)
        if f"`{name}`" not in page
    ] == []
