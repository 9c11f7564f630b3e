"""Matplotlib, made safe for users' names, users' files and read-only machines."""

import contextlib
import io
import os
import shutil
import sys
import uuid
from pathlib import Path
from typing import TYPE_CHECKING

from dswitch.errors import InputError
from dswitch.numerics.caches import cache_folder, can_write

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DOTS_PER_INCH = 100


def prepare_matplotlib() -> None:
    """Call before importing it. With no writable home, it would complain, and list the fonts at each run."""
    if "matplotlib" in sys.modules or os.environ.get("MPLCONFIGDIR") or sys.platform != "linux":
        return
    usual = [
        os.path.join(os.environ.get(variable) or os.path.expanduser(default), "matplotlib")
        for variable, default in (("XDG_CONFIG_HOME", "~/.config"), ("XDG_CACHE_HOME", "~/.cache"))
    ]
    if not all(map(can_write, usual)) and (folder := cache_folder()):
        os.environ["MPLCONFIGDIR"] = str(folder / "matplotlib")


def keep_text_literal(figure: "Figure") -> None:
    """Titles, labels and legends hold users' names, in which `$` and backslashes are no mathematics."""
    texts = [text for legend in figure.legends for text in (legend.get_title(), *legend.get_texts())]
    texts += [text for axes in figure.axes for text in (axes.title, axes.xaxis.label, axes.yaxis.label)]
    for text in texts:
        text.set(parse_math=False, usetex=False)


def save(figure: "Figure", file: str | os.PathLike[str]) -> None:
    """Write the picture whole, or leave the file as it was."""
    image, kind = io.BytesIO(), Path(file).suffix[1:].lower()
    try:
        figure.savefig(image, format=kind, dpi=_DOTS_PER_INCH)
    except (RuntimeError, OSError) as error:  # as when the format needs LaTeX, and there is none
        raise InputError(f"{file} cannot be drawn: {error}. Try .png, .svg or .pdf.") from error
    target = Path(os.path.realpath(file))
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        partial.write_bytes(image.getbuffer())
        if target.exists():
            shutil.copymode(target, partial)
        partial.replace(target)
    except OSError as error:
        raise InputError(f"{file} cannot be written: {error.strerror}. Check the folder.") from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
