"""Opening a table, whichever kind of file holds it."""

from pathlib import Path

from dswitch.errors import InputError
from dswitch.inputs.csv import read_csv
from dswitch.inputs.frames import read_parquet
from dswitch.inputs.table import Limit, Options, Table, Wanted
from dswitch.inputs.text import unreadable
from dswitch.inputs.workbooks import read_workbook

# A file's kind is told by its first bytes, since exports are often misnamed.
_WORKBOOK, _PARQUET = b"PK\x03\x04", b"PAR1"
_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected workbook. Save it as CSV, or as a plain .xlsx",
    b"\x1f\x8b": "compressed. Unpack it first",
    b"%PDF": "a PDF document. Save its table as CSV",
}


def read_table(path: Path, wanted: Wanted, options: Options, limit: Limit) -> Table:
    """The table with the wanted columns in a CSV file, an Excel workbook or a Parquet file.

    `wanted.time` may be empty for Parquet, whose index then gives the times as the first column.
    """
    source = str(path)
    try:
        limit.check(source, size=path.stat().st_size)
        with path.open("rb") as file:
            data = file.read(limit.megabytes * 10**6 + 1)  # A pipe has no size to check beforehand.
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise unreadable(path, error) from None
    limit.check(source, size=len(data))
    for start, kind in _UNREADABLE.items():
        if data.startswith(start):
            raise InputError(f"{path}: this file is {kind}.")
    if options.sheet is not None and not data.startswith(_WORKBOOK):
        raise InputError(f"{path}: sheet is set, but this file is no workbook. Remove sheet.")
    if data.startswith(_PARQUET):
        return read_parquet(source, data, wanted, options, limit)
    if not wanted.time:
        raise InputError("'time' is missing. Give the name of the file's column of times.")
    if data.startswith(_WORKBOOK):
        return read_workbook(source, data, wanted, options, limit)
    return read_csv(source, data, wanted, options, limit)
