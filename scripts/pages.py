"""Run the manual's worked pages, and write into each what it printed and drew.

    python scripts/pages.py [PAGE ...]

A page's fenced blocks run in order, in an empty folder. One with a `title` is saved as that file; `sh` runs
its lines that call dswitch; `python` is executed. A `text` block straight after either is its output. A PNG
file that a page makes replaces the one of that name in docs/images, if the page shows it.
"""

import contextlib
import io
import re
import shlex
import sys
import tempfile
from pathlib import Path
from typing import IO, Any

from PIL import Image

from dswitch import cli

ROOT = Path(__file__).resolve().parents[1]
PAGES = ("README.md", "docs/tutorial.md", "docs/storage.md", "docs/jumps.md", "docs/own-paths.md")
_BLOCK = re.compile(
    r'^```(?P<language>\w+)(?: title="(?P<file>[^"]+)")?\n(?P<code>.*?)^```\n'
    r"(?:\n```text\n(?P<output>.*?)^```\n)?",
    re.S | re.M,
)
_COLOURS = 64


def save_small(image: Path | IO[bytes], file: Path) -> None:
    """As a PNG with a palette, which is a third of the size."""
    colours = Image.open(image).convert("RGB")
    colours.quantize(_COLOURS, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE).save(file, optimize=True)


def run(page: str) -> str:
    """Run a page's text in the current folder. Returns it with the outputs that it gave."""
    names: dict[str, Any] = {}

    def with_output(block: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            _run_block(block, names)
        if block["output"] is None:
            return block[0]
        output = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        return f"{page[block.start() : block.start('output')]}{output}```\n"

    return _BLOCK.sub(with_output, page)


def _run_block(block: re.Match[str], names: dict[str, Any]) -> None:
    if block["file"]:
        Path(block["file"]).write_text(block["code"], encoding="utf-8")
    elif block["language"] == "python":
        exec(block["code"], names)
    elif block["language"] == "sh":
        for line in block["code"].splitlines():
            program, *arguments = shlex.split(line, comments=True)
            if program == "dswitch" and cli.main(arguments) != 0:
                raise RuntimeError(f"This command failed: {line}")


def main(pages: list[str]) -> None:
    for page in pages:
        print(page, flush=True)
        text = (ROOT / page).read_text(encoding="utf-8")
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            (ROOT / page).write_text(run(text), encoding="utf-8")
            for picture in Path().glob("*.png"):
                if f"images/{picture.name})" in text:
                    save_small(picture, ROOT / "docs" / "images" / picture.name)


if __name__ == "__main__":
    main(sys.argv[1:] or list(PAGES))
