"""Reading what users write: TOML keys, and tables of numbers and dates.

A table goes through these modules in turn:

1. `files` picks `csv`, `workbooks` or `frames`, which find the data (`layout`) and give a `table.Table`.
2. `table` reads its numbers (`numerals`, `commas`).
3. `times` puts its time columns in model time: `labels` and `days` parse one cell, `stamps` a column, and
   `zones` places the result in a time zone.
4. `paths` makes paths of it. Curves are made in `dswitch.problem`.
"""
