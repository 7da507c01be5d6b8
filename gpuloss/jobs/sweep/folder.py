"""The stored form of a sweep: a manifest, and parts whose names prove their content."""

import json
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gpuloss._version import __version__
from gpuloss.files import DRAFTS, refusing, write_atomically
from gpuloss.jobs.sweep import locks
from gpuloss.jobs.sweep.identity import digest
from gpuloss.models.storage import read_document
from gpuloss_backends.errors import InputError, warn

MANIFEST = "_manifest.json"

_FORMAT = "gpuloss-sweep"
_VERSION = 1
_PART = re.compile(r"part-(\d+)-([0-9a-f]{16})\.parquet")
_IDENTITY = ("job", "inputs")
_LAYOUT = ("points", "part_size")


@dataclass(frozen=True)
class Folder:
    """A sweep's folder."""

    path: Path
    manifest: dict[str, Any]

    @property
    def part_count(self) -> int:
        """The number of parts of the finished sweep."""
        return -(-self.manifest["points"] // self.manifest["part_size"])

    def parts(self) -> list[tuple[int, Path]]:
        """Return the number and file of each part that is there, in order."""
        matches = ((_PART.fullmatch(path.name), path) for path in self.path.iterdir())
        return sorted((int(match[1]), path) for match, path in matches if match)

    def missing(self, shard: locks.Shard) -> list[int]:
        """Return the shard's parts that are still to do, after removing the damaged ones."""
        sound: set[int] = set()
        for number, path in self.parts():
            if number % shard.count != shard.index:
                continue
            if number not in sound and self._is_sound(number, path):
                sound.add(number)
                continue
            if number not in sound:
                warn(f"{path} was damaged, and is computed again", UserWarning)
            with refusing(f"cannot remove {path}"):
                path.unlink()
        return [n for n in range(shard.index, self.part_count, shard.count) if n not in sound]

    def is_finished(self) -> bool:
        """Return whether every part is there, damaged or not."""
        return len({number for number, _ in self.parts()}) == self.part_count

    def write(self, number: int, content: bytes) -> None:
        """Store a part, whole or not at all."""
        write_atomically(self.path / self._name(number, content), content)

    def _is_sound(self, number: int, path: Path) -> bool:
        with refusing(f"cannot read {path}"):
            return path.name == self._name(number, path.read_bytes())

    def _name(self, number: int, content: bytes) -> str:
        return f"part-{number:06d}-{digest(self.manifest['sha256'], number, content)[:16]}.parquet"


@contextmanager
def claimed(path: Path, wanted: dict[str, Any], shard: locks.Shard) -> Iterator[Folder]:
    """Open the folder of the sweep that `wanted` describes, making it if need be, and lock it."""
    with ExitStack() as held:
        manifest = None
        try:
            # Before the first lock file, to leave a refused folder as it is.
            manifest = _existing(path, wanted)
            path.mkdir(parents=True, exist_ok=True)
            with locks.gate(path):
                manifest = _existing(path, wanted)
                if locks.claim(path, shard, held):
                    for draft in path.glob(DRAFTS):
                        draft.unlink()
                manifest = manifest or _begin(path, wanted)
        except OSError as error:
            # A finished sweep still gives its summary and plot from a read-only folder.
            if manifest is None or not Folder(path, manifest).is_finished():
                raise InputError(f"cannot write {path}: {error.strerror}") from None
        if manifest["gpuloss"] != __version__:
            began = (
                f"{path} was begun with gpuloss {manifest['gpuloss']}, and this is {__version__}"
            )
            warn(f"{began}: the parts that are there are kept", UserWarning)
        yield Folder(path, manifest)


def _begin(path: Path, wanted: dict[str, Any]) -> dict[str, Any]:
    header = {"format": _FORMAT, "version": _VERSION, "gpuloss": __version__}
    manifest = header | {"sha256": _seal(wanted)} | wanted
    write_atomically(path / MANIFEST, json.dumps(manifest, indent=2).encode() + b"\n")
    return manifest


def _seal(manifest: dict[str, Any]) -> str:
    return digest([manifest.get(key) for key in (*_IDENTITY, *_LAYOUT)])


def _existing(path: Path, wanted: dict[str, Any]) -> dict[str, Any] | None:
    """Return the manifest if the folder holds this sweep, None if it is free, and else refuse."""
    if not path.exists():
        return None
    # Listed first: another shard may be starting, and it writes the manifest before any part.
    names = [p.name for p in path.iterdir() if p.name[0] != "." and p.name != "lost+found"]
    if not (path / MANIFEST).exists():
        if names:
            raise InputError(f"{path} holds {min(names)} and no {MANIFEST}; choose an empty folder")
        return None
    manifest = read_document(path / MANIFEST, _FORMAT, _VERSION, "a sweep's manifest")
    if manifest.get("sha256") != _seal(manifest):
        raise InputError(f"{path / MANIFEST} is damaged or was edited; choose another folder")
    for key in (*_IDENTITY, "keys"):
        if place := _difference(key, manifest.get(key), wanted[key]):
            raise InputError(f"{path} holds another job ({place} differs); choose another folder")
    return manifest


def _difference(place: str, old: Any, new: Any) -> str | None:
    if isinstance(old, dict) and isinstance(new, dict):
        found = (_difference(f"{place}.{k}", old.get(k), new.get(k)) for k in old | new)
        return next(filter(None, found), None)
    return None if old == new else place
