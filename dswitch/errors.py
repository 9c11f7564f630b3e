"""The errors and warnings that users see."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message names the place, the cause and the fix."""


class RunError(RuntimeError):
    """A run that failed through no fault of its input, such as a full disk or a lost cluster."""


class SolverWarning(UserWarning):
    """The result stands, but something about it needs the user's attention."""


_WORKER_NOTE = "Raised on the worker "


def note_worker(error: BaseException, worker: str) -> None:
    """Record where an error was raised. The note goes with it to the client."""
    error.add_note(_WORKER_NOTE + worker)


def worker_of(error: BaseException) -> str | None:
    """The worker that `note_worker` recorded, if any."""
    notes = (note for note in getattr(error, "__notes__", ()) if note.startswith(_WORKER_NOTE))
    return next((note.removeprefix(_WORKER_NOTE) for note in notes), None)


def suggestion(name: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest known one, and the others."""
    names = list(known)
    by_lower = {candidate.lower(): candidate for candidate in names}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower, n=1, cutoff=0.5)
    listing = ", ".join(names[:24]) + (", ..." if len(names) > 24 else "")
    guess = f"Did you mean '{by_lower[nearest[0]]}'? " if nearest else ""
    return f"{guess}Known: {listing or 'none'}."
