"""The files that a job points to."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from gpuloss.files import read_bytes
from gpuloss.jobs import schema

if TYPE_CHECKING:
    from gpuloss.jobs.tables import Source

T = TypeVar("T")


class Inputs:
    """Finds files relative to a job's `folder`, reads each table once, and remembers them."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._tables: dict[str, Any] = {}
        self.paths: dict[str, Path] = {}

    def path(self, name: str) -> Path:
        """Return the path of the file that the job calls `name`."""
        return self.paths.setdefault(name, self._folder / name)

    def source(self, table: schema.FileTable) -> "Source":
        """Return where and how to read a table."""
        from gpuloss.jobs.tables import Source

        keys = {key: v for key, v in table.given("file").items() if key in Source._domains}
        return Source(self.path(table.file), **keys)

    def read(self, reader: Callable[..., T], table: schema.FileTable, *arguments: Any) -> T:
        """Return ``reader(source, *arguments)``, which the dates of a history often share."""
        key = repr((reader.__name__, table, arguments))
        if key not in self._tables:
            self._tables[key] = reader(self.source(table), *arguments)
        return self._tables[key]

    def hashes(self) -> dict[str, str]:
        """Return the SHA-256 of each file."""
        return {name: hashlib.sha256(read_bytes(p)).hexdigest() for name, p in self.paths.items()}
