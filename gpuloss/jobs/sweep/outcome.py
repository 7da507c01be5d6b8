"""What a sweep's folder holds, in brief."""

import html
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuloss.display import Table, cell, import_pandas
from gpuloss.jobs.sweep.folder import Folder
from gpuloss.jobs.sweep.locks import Shard
from gpuloss.jobs.sweep.plan import OK

if TYPE_CHECKING:
    import pandas
    import pyarrow

_BEST = 5
_MOST_REASONS = 10
_NUMBER = re.compile(r"[-+]?(?:\d[\d.,e+-]*|nan|inf)")


@dataclass(frozen=True, repr=False)
class Sweep:
    """The state of a sweep's folder after a run. With a shard, the figures are its own.

    Attributes
    ----------
    folder : pathlib.Path
        ``pandas.read_parquet`` opens it.
    points : int
    computed : int
        The points that this run did; the rest were there already.
    failed : int
        The points whose status is not ``"ok"``.
    failures : list of dict
        For each kind of failure its ``count``, and the ``point`` and ``status`` of the first,
        after its date if it has one.
    best : list of dict
        The five sound points with the lowest `ranked_by`: their ``point``, keys, and that figure.
    ranked_by : str
        ``"cost"`` if there are quotes; else the first instrument's ``"spread"``, or the last
        row's ``"expected_shortfall"``.
    complete : bool
        Whether the folder has every part, those of other shards too.
    files : list of pathlib.Path
        The parts, in order.
    """

    folder: Path
    points: int
    computed: int
    failed: int
    failures: list[dict[str, Any]]
    best: list[dict[str, Any]]
    ranked_by: str
    complete: bool
    files: list[Path] = field(repr=False, compare=False)

    def read(self, columns: Sequence[str] | None = None) -> "pyarrow.Table":
        """Return the folder's rows in the order of their points."""
        import pyarrow.parquet

        return pyarrow.parquet.read_table(self.folder, columns=columns)

    def to_pandas(self) -> "pandas.DataFrame":
        """Return the folder's rows as a DataFrame. It needs pandas."""
        import_pandas()
        return self.read().to_pandas()

    def __repr__(self) -> str:
        return "\n\n".join(map(str, sections(self)))

    def _repr_html_(self) -> str:
        return "".join(
            part.html() if isinstance(part, Table) else f"<p>{html.escape(part)}</p>"
            for part in sections(self)
        )


def sections(sweep: Sweep) -> list[Table | str]:
    """Return the summary in its readable form."""
    state = "" if sweep.complete else " Other shards are still missing."
    found: list[Table | str] = [
        f"{sweep.points:,} point{'s' * (sweep.points != 1)} in {sweep.folder}: "
        f"{sweep.computed:,} computed now, {sweep.points - sweep.computed:,} there already, "
        f"{sweep.failed:,} failed.{state}"
    ]
    if sweep.best:
        rows = [list(map(cell, point.values())) for point in sweep.best]
        title = f"Points with the lowest {sweep.ranked_by.replace('_', ' ')}"
        found.append(Table(title, list(sweep.best[0]), rows))
    if sweep.failures:
        rows = [[f"{f['count']:,}", str(f["point"]), f["status"]] for f in sweep.failures]
        found.append(Table("Failures", ["points", "first", "status"], rows[:_MOST_REASONS], 3))
        if others := len(rows[_MOST_REASONS:]):
            found.append(f"The column status has {others:,} more.")
    return found


def read_parts(paths: Sequence[Path], columns: Sequence[str]) -> Iterator["pyarrow.Table"]:
    """Yield some columns of one part after another, so that memory does not grow with the sweep."""
    import pyarrow.parquet

    for path in paths:
        with pyarrow.parquet.ParquetFile(path, read_dictionary=["status"]) as file:
            yield file.read(list(dict.fromkeys(columns))).combine_chunks()


def column_names(paths: Sequence[Path]) -> list[str]:
    """Return the columns that the parts share."""
    import pyarrow.parquet

    return pyarrow.parquet.read_schema(paths[0]).names if paths else []


def summarised(folder: Folder, shard: Shard, computed: int) -> Sweep:
    """Go through a shard's parts for its best points and its failures."""
    paths = [path for number, path in folder.parts() if number % shard.count == shard.index]
    names = column_names(paths)
    score = next((name for name in ("cost", "expected_shortfall") if name in names), "spread")
    places = [name for name in ("point", "date") if name in names]
    shown = [*places, *folder.manifest["keys"], score]
    shown += [name for name in names if name.startswith("fitted.")]
    points = 0
    failures: dict[str, Any] = {}
    best: list[tuple[float, int, Path, int]] = []
    for path, part in zip(paths, read_parts(paths, [*places, "status", score]), strict=True):
        numbers = part["point"].to_numpy()
        rows = np.flatnonzero(np.diff(numbers, prepend=-1))
        if score == "expected_shortfall":
            rows = np.append(rows[1:], numbers.size) - 1
        points += rows.size
        rows = rows[_count_failures(part.take(rows), failures)]
        scores = part[score].to_numpy()[rows]
        rivals = np.flatnonzero(scores <= (best[-1][0] if len(best) == _BEST else np.inf))
        lowest = rivals[np.argsort(scores[rivals], kind="stable")[:_BEST]]
        best = sorted(best + [(scores[i], numbers[rows[i]], path, rows[i]) for i in lowest])[:_BEST]
    reasons = sorted(failures.values(), key=lambda failure: -failure["count"])
    tables = {path: next(read_parts([path], shown)) for path in {entry[2] for entry in best}}
    return Sweep(
        folder=folder.path,
        points=points,
        computed=computed,
        failed=sum(failure["count"] for failure in reasons),
        failures=reasons,
        best=[tables[path].slice(row, 1).to_pylist()[0] for _, _, path, row in best],
        ranked_by=score,
        complete=folder.is_finished(),
        files=paths,
    )


def _count_failures(firsts: "pyarrow.Table", failures: dict[str, Any]) -> np.ndarray:
    """Add to `failures`, where reasons that differ in numbers alone are one; tell the sound."""
    status, points = firsts["status"].chunk(0), firsts["point"].to_numpy()
    codes, texts = status.indices.to_numpy(), status.dictionary.to_pylist()
    found = np.unique(codes, return_index=True, return_counts=True)
    for code, first, count in sorted(zip(*found, strict=True), key=lambda entry: entry[1]):
        if texts[code] != OK:
            new = {"count": 0, "point": int(points[first]), "status": texts[code]}
            if "date" in firsts.column_names:
                new["status"] = f"{firsts['date'][first]}: {texts[code]}"
            failures.setdefault(_NUMBER.sub("#", texts[code]), new)["count"] += int(count)
    return codes == (texts.index(OK) if OK in texts else -1)
