"""The bundled problems: each a TOML file here, whose first line says what it is."""

from pathlib import Path

from dswitch.errors import InputError, suggestion

_FOLDER = Path(__file__).parent


def names() -> list[str]:
    return sorted(file.stem for file in _FOLDER.glob("*.toml"))


def text(name: str) -> str:
    return path(name).read_text(encoding="utf-8")


def path(name: str) -> Path:
    if name not in names():
        raise InputError(f"No bundled example is called '{name}'. {suggestion(name, names())}")
    return _FOLDER / f"{name}.toml"
