"""The example jobs that ship inside the package."""

import os
import re
from pathlib import Path

from gpuloss.domains import Choice
from gpuloss.files import check_writable, write_atomically
from gpuloss_backends.errors import InputError

_PACKAGE = Path(__file__).resolve().parents[1]


def examples() -> dict[str, Path]:
    """Return every example's file by its name."""
    # A wheel holds them in the package; an editable install runs from the checkout.
    folder = (
        _PACKAGE / "examples" if (_PACKAGE / "examples").is_dir() else _PACKAGE.parent / "examples"
    )
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def summary(path: Path) -> str:
    """Return the first line of an example, which says what it does and how to run it."""
    return path.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")


def write_example(name: str, out: str | None, force: bool) -> list[Path]:
    """Copy an example, and the tables that it reads, to a file or folder; return the new files."""
    known = examples()
    source = known[Choice(tuple(known)).check("example", name.removesuffix(".toml"))]
    is_folder = not out or out.endswith(("/", os.sep)) or os.path.isdir(out)
    target = Path(out or "", source.name if is_folder else "")
    tables = re.findall(r'(?m)^[^#\n]*?\bfile = "([\w.-]+)"', source.read_text(encoding="utf-8"))
    contents = {target: source.read_bytes()}
    contents |= {target.with_name(table): source.with_name(table).read_bytes() for table in tables}
    for path, content in contents.items():
        check_writable(path)
        if path.is_file() and not force and path.read_bytes() != content:
            raise InputError(f"{path} exists and differs from the example; --force replaces it")
    for path, content in contents.items():
        write_atomically(path, content)
    return list(contents)
