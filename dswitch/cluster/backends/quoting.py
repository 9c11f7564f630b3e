"""Paths as they must be written in a job script. dask-jobqueue puts them there as they are."""

import os
import re
import shlex

_VARIABLE = re.compile(r"(\$[A-Za-z_]\w*|\$\{[A-Za-z_]\w*(?::?-[\w/.$-]*)?\})")


def folder_on_node(path: str) -> str:
    """One shell word, in which only `~/` and variables such as `$TMPDIR` are left for the node to expand."""
    if os.path.isdir(path):  # so a dollar is part of its name
        return shlex.quote(path)
    home = "~/" if path.startswith("~/") else ""
    parts = [part for part in _VARIABLE.split(path.removeprefix(home)) if part]
    return home + "".join(f'"{part}"' if _VARIABLE.fullmatch(part) else shlex.quote(part) for part in parts)


def program(command: str) -> str:
    """A file's path is quoted. Anything else is a command line, such as `apptainer exec image python`."""
    return shlex.quote(command) if os.path.isfile(command) else command


def log_directives(header: str, folder: str) -> str:
    """A job's header, with the paths in its `-e` and `-o` lines for this folder of logs quoted."""

    def quoted(line: re.Match[str]) -> str:
        directive, file = line.groups()
        # To Slurm, a percent sign in a log's name starts a pattern.
        literal = folder.replace("%", "%%") if directive.startswith("#SBATCH") else folder
        return f"{directive} {shlex.quote(f'{literal}/{file}')}"

    return re.sub(rf"^(#\w+ -[eo]) {re.escape(folder)}/(.*)$", quoted, header, flags=re.MULTILINE)
