"""From the number of a part to its Parquet file. A plan is all that a worker needs."""

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from gpuloss.jobs.sweep.case import Case
from gpuloss.jobs.sweep.keys import Keys
from gpuloss.jobs.sweep.points import Columns, Points
from gpuloss.jobs.sweep.tasks import Figures, Task
from gpuloss_backends.errors import (
    AccuracyError,
    BackendError,
    InputError,
    MarkedWarning,
    collect_warnings,
)
from gpuloss_backends.selector import use_backend

if TYPE_CHECKING:
    import pyarrow

OK = "ok"

_PIECES_TO_VALIDATE = 16

T = TypeVar("T")


class _Block(NamedTuple):
    """Results for the points at `rows` of a part; a failed block has no figures."""

    rows: np.ndarray
    case: Case
    figures: dict[str, Any]


class _Ambiguous(Exception):
    """A warning that does not say which points it is about."""


class Plan:
    """A task, its points, and for each date its case, or the reason why it has none.

    Attributes
    ----------
    dates : numpy.ndarray or None
    cases : list of Case
        One for each date.
    faults : dict
        The reason for each date that has no case of its own, by its position.
    kinds : numpy.ndarray of int
        Cases of one kind can share a batch.
    part_size : int
        The points in each part but the last; set once the folder is known.
    """

    def __init__(
        self, task: Task, points: Points, keys: Keys, cases: Sequence[Case | str], dates: Any
    ) -> None:
        self.task, self.points, self.part_size = task, points, 1
        self.keys, self.dates = keys, dates
        # A date with no case borrows the rows of another, to carry its reason.
        sound = next(case for case in cases if isinstance(case, Case))
        self.cases = [case if isinstance(case, Case) else sound for case in cases]
        self.faults = {date: case for date, case in enumerate(cases) if isinstance(case, str)}
        self.kinds = np.unique([c.signature() for c in self.cases], return_inverse=True)[1]
        taken = {"point", "date", "status", *task.labels(sound), *task.figures} - {"maturity"}
        if clashes := taken.intersection(points.keys):
            raise InputError(f"{min(clashes)} cannot be swept: a column of results has that name")

    @property
    def point_cells(self) -> int:
        """The size of one point's rows, in cells."""
        rows = max(len(labels) for case in self.cases for labels in self.task.labels(case).values())
        return rows * (len(self.task.figures) + len(self.points.keys))

    def span(self, part: int) -> range:
        """Return the numbers of a part's points."""
        return range(part * self.part_size, min((part + 1) * self.part_size, self.points.size))

    def compute(self, part: int) -> bytes:
        """Return the content of a part's file."""
        import pyarrow.parquet

        span, file = self.span(part), pyarrow.BufferOutputStream()
        # One thread a part makes the chunks, and so every digit, the same however many work.
        with use_backend(threads=1):
            table = _Part(self, np.arange(span.start, span.stop)).table()
        repetitive = [name for name in table.column_names if name not in self.task.figures]
        layout = {"use_dictionary": repetitive[1:], "write_statistics": ["point"]}
        pyarrow.parquet.write_table(table, file, store_schema=False, **layout)
        return file.getvalue().to_pybytes()


class _Part:
    """The points of one part, computed in as few batches as their faults allow."""

    def __init__(self, plan: Plan, numbers: np.ndarray) -> None:
        self._plan, self._numbers = plan, numbers
        self._dates, self._columns = plan.points.at(numbers)
        self._status = np.zeros(numbers.size, np.int32)
        self._reasons = {OK: 0}

    def table(self) -> "pyarrow.Table":
        """Compute every point."""
        blocks, is_done = [], np.zeros(self._numbers.size, bool)
        for date in self._plan.faults.keys() & range(self._dates[0], self._dates[-1] + 1):
            self._mark(np.flatnonzero(self._dates == date), self._plan.faults[date])
        for group in self._groups():
            done = list(self._isolated(self._valid(group), self._run))
            blocks += [block for _, block in done]
            for rows, _ in done:
                is_done[rows] = True
            if (failed := group[~is_done[group]]).size:
                blocks.append(_Block(failed, self._plan.cases[self._dates[group[0]]], {}))
        return self._assembled(blocks)

    def _valid(self, group: np.ndarray) -> np.ndarray:
        """Validation alone is cheap, so invalid points are found before any is computed."""
        columns = {key: column[group] for key, column in self._columns.items()}
        case = self._plan.cases[self._dates[group[0]]]
        for positions, reason in self._plan.keys.outside(case, columns):
            self._mark(group[positions], reason)
        left = self._isolated(group[self._status[group] == 0], self._case, _PIECES_TO_VALIDATE)
        return np.concatenate([group[:0], *(rows for rows, _ in left)])

    def _groups(self) -> list[np.ndarray]:
        """Return the rows that can share a batch."""
        columns = [self._columns[key] for key in self._plan.keys.structural]
        codes = self._plan.kinds[self._dates]
        for column in columns:
            own = np.unique(column, return_inverse=True)[1]
            codes = np.unique(codes * column.size + own, return_inverse=True)[1]
        order = np.argsort(codes, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)

    def _isolated(
        self, rows: np.ndarray, work: Callable[[np.ndarray], T], pieces: int = 2
    ) -> Iterator[tuple[np.ndarray, T]]:
        """Do `work` on `rows`, cutting them up until each point that fails stands alone."""
        if not rows.size:
            return
        try:
            result = work(rows)
        except BackendError:
            raise
        except (ValueError, ArithmeticError, TypeError, LookupError, _Ambiguous) as error:
            is_ours = isinstance(error, InputError | AccuracyError)
            reason = str(error) if is_ours else f"{type(error).__name__}: {error}"
        else:
            yield rows, result
            return
        if rows.size == 1:
            self._mark(rows, reason)
            return
        for piece in np.array_split(rows, pieces):
            yield from self._isolated(piece, work, pieces)

    def _mark(self, rows: np.ndarray, reason: str) -> None:
        """Give `reason` to those of `rows` that have none yet."""
        if (rows := rows[self._status[rows] == 0]).size:
            self._status[rows] = self._reasons.setdefault(reason, len(self._reasons))

    def _case(self, rows: np.ndarray) -> Case:
        columns: Columns = {key: column[rows] for key, column in self._columns.items()}
        with collect_warnings():
            return self._plan.keys.apply(Case.stack(self._plan.cases, self._dates[rows]), columns)

    def _run(self, rows: np.ndarray) -> _Block:
        case = self._case(rows)
        with collect_warnings() as warnings:
            figures: Figures = self._plan.task.run(case, rows.size)
        faults = [(np.broadcast_to(mask, rows.shape), text) for mask, text in figures.faults]
        if any(mask.any() for mask, _ in faults):
            warnings = [warning for warning in warnings if not isinstance(warning, MarkedWarning)]
        if warnings and rows.size > 1:
            raise _Ambiguous
        if unknown := set(figures.columns) - set(self._plan.task.figures):
            raise InputError(f"the model here has other parameters, such as {min(unknown)}")
        for mask, text in faults:
            self._mark(rows[mask], text)
        if warnings:
            self._mark(rows, str(warnings[0]))
        return _Block(rows, case, figures.columns)

    def _assembled(self, blocks: list[_Block]) -> "pyarrow.Table":
        import pyarrow as pa

        task = self._plan.task
        labels = [task.labels(block.case) for block in blocks]
        widths = [len(next(iter(own.values()))) for own in labels]
        starts = np.cumsum([0, *widths])
        pieces = list(zip(blocks, widths, starts, strict=False))
        rows = np.concatenate([np.repeat(block.rows, width) for block, width, _ in pieces])
        places = np.concatenate([np.tile(s + np.arange(w), b.rows.size) for b, w, s in pieces])
        order = np.argsort(rows, kind="stable") if blocks[1:] else slice(None)
        rows, places = rows[order], places[order]

        def figure(name: str) -> "pyarrow.Array":
            each = (
                np.broadcast_to(block.figures.get(name, np.nan), (block.rows.size, width)).ravel()
                for block, width, _ in pieces
            )
            values = np.concatenate(list(each), dtype=np.float64)[order]
            return pa.array(values == 1, mask=np.isnan(values)) if name in task.flags else values

        def taken(values: Any, index: np.ndarray) -> "pyarrow.Array":
            if values.dtype.kind != "U":
                return pa.array(values[index])
            # The writer takes coded words as they are, and stores them as plain text.
            words, codes = np.unique(values, return_inverse=True)
            return pa.DictionaryArray.from_arrays(codes.astype(np.int32)[index], words.tolist())

        head = {"point": self._numbers[rows]}
        if self._plan.dates is not None:
            head["date"] = taken(self._plan.dates[self._dates], rows)
        head |= {key: taken(column, rows) for key, column in self._columns.items()}
        body = {
            name: taken(np.concatenate([own[name] for own in labels]), places) for name in labels[0]
        }
        body |= {name: figure(name) for name in task.figures if name not in head}
        body["status"] = taken(np.array(list(self._reasons)), self._status[rows])
        return pa.table(head | body)
