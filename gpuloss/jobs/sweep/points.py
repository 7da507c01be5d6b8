"""The points of a sweep: a product of factors, of which any stretch is made on demand."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from gpuloss.domains import SEED, Choice, Real, Whole, refusal
from gpuloss.jobs.sweep.identity import describe, digest
from gpuloss.values import Value, build, declare
from gpuloss_backends.errors import InputError, located

MAX_POINTS = 10**10
_SOBOL_BITS = 30
_FINITE = Real(-1e300, 1e300, batched=False)

Columns = dict[str, np.ndarray]


class _Factor(Protocol):
    @property
    def size(self) -> int: ...

    def at(self, index: np.ndarray) -> Columns: ...


class _Range(Value):
    start: float = declare(_FINITE)
    stop: float = declare(_FINITE)
    scale: str = declare(Choice(("linear", "log")), default="linear")

    def _check(self) -> None:
        if self.scale == "log" and min(self.start, self.stop) <= 0:
            raise refusal("start and stop", [self.start, self.stop], "above 0 on a log scale")

    def after(self, steps: np.ndarray, of: int) -> np.ndarray:
        """Return the values `steps` out of `of` along the range, as `numpy.linspace` does."""
        if self.scale == "log":
            values = self.start * np.exp(steps * (math.log(self.stop / self.start) / of))
        else:
            values = steps * ((self.stop - self.start) / of) + self.start
        return np.where(steps == of, self.stop, values)


class _Axis(_Range):
    count: int = declare(Whole(1, MAX_POINTS))


@dataclass(frozen=True)
class _Spaced:
    key: str
    axis: _Axis

    @property
    def size(self) -> int:
        return self.axis.count

    def at(self, index: np.ndarray) -> Columns:
        return {self.key: self.axis.after(index, max(1, self.size - 1))}


@dataclass(frozen=True)
class _Listed:
    columns: Columns

    @property
    def size(self) -> int:
        return len(next(iter(self.columns.values())))

    def at(self, index: np.ndarray) -> Columns:
        return {key: column[index] for key, column in self.columns.items()}


class _Sobol:
    """Sobol points with a random digital shift, which keeps their balance and any point at hand."""

    def __init__(self, ranges: dict[str, _Range], size: int, seed: int) -> None:
        from scipy.stats import qmc

        self.size, self._ranges = size, ranges
        self._shifts = np.array([int(digest(seed, key), 16) % 2**_SOBOL_BITS for key in ranges])
        engine = qmc.Sobol(len(ranges), scramble=False, bits=_SOBOL_BITS)
        engine.random(1)
        self._directions = []
        # The Gray code of 2^(k+1) - 1 has bit k alone, so that point is direction number k.
        for bit in range((size - 1).bit_length()):
            if ahead := 2 ** (bit + 1) - 1 - engine.num_generated:
                engine.fast_forward(ahead)
            self._directions.append((engine.random(1)[0] * 2**_SOBOL_BITS).astype(np.int64))

    def at(self, index: np.ndarray) -> Columns:
        gray, digits = index ^ (index >> 1), np.tile(self._shifts, (index.size, 1))
        for bit, direction in enumerate(self._directions):
            digits ^= (gray[:, None] >> bit & 1) * direction
        pairs = zip(self._ranges.items(), digits.T, strict=True)
        return {key: span.after(steps + 0.5, 2**_SOBOL_BITS) for (key, span), steps in pairs}


class Points:
    """Every combination of a date, a row of `table`, a Sobol point and a value on each grid axis.

    The last grid axis runs fastest. Arguments are those of `gpuloss.sweep`.

    Attributes
    ----------
    size : int
    keys : tuple of str
    meanings : dict
        For a key whose values are not numbers, the value that each text of its column stands for.
    description : dict
        What decides the points, for the manifest.
    """

    def __init__(
        self, dates: int, table: Any, sobol: Any, count: Any, seed: Any, grid: Any
    ) -> None:
        self.meanings: dict[str, dict[str, Any]] = {}
        self.description: dict[str, Any] = {}
        self._factors: list[_Factor] = []
        if table is not None:
            self._add_table(_by_key("table", table))
        if (sobol is None) != (count is None):
            raise InputError("a Sobol sample needs both sobol, its ranges, and count, its size")
        if sobol is not None:
            self._add_sobol(_by_key("sobol", sobol), count, SEED.check("seed", seed))
        for key, values in ({} if grid is None else _by_key("grid", grid)).items():
            with located(f"grid.{key}"):
                self._add_axis(key, values)
        self.keys = tuple(key for f in self._factors for key in f.at(np.zeros(1, np.int64)))
        if twice := [key for key in self.keys if self.keys.count(key) > 1]:
            raise InputError(f"{twice[0]} is swept twice")
        self.size = dates * math.prod(factor.size for factor in self._factors)
        if self.size > MAX_POINTS:
            raise refusal("the number of points", self.size, f"at most {MAX_POINTS:,}")

    def at(self, numbers: np.ndarray) -> tuple[np.ndarray, Columns]:
        """Return the position of each point's date, and the values of its keys."""
        columns: Columns = {}
        for factor in reversed(self._factors):
            numbers, index = np.divmod(numbers, factor.size)
            columns = factor.at(index) | columns
        return numbers, columns

    def _add_table(self, table: dict[str, Any]) -> None:
        with located("table"):
            columns = {key: self._column(key, values) for key, values in table.items()}
        if len(lengths := {column.size for column in columns.values()}) > 1:
            raise refusal("the lengths of the table's columns", sorted(lengths), "all the same")
        self.description["table"] = describe(columns)
        self._factors.append(_Listed(columns))

    def _add_sobol(self, sobol: dict[str, Any], count: Any, seed: int) -> None:
        ranges = {}
        for key, span in sobol.items():
            if isinstance(span, list | tuple) and len(span) == 2:
                span = {"start": span[0], "stop": span[1]}
            if not isinstance(span, Mapping):
                raise refusal(f"sobol.{key}", span, "a pair of bounds, or start, stop and scale")
            with located(f"sobol.{key}"):
                ranges[key] = build(_Range, span)
        size = Whole(1, 2 ** (_SOBOL_BITS - 1)).check("count", count)
        self.description |= {"sobol": describe(list(ranges.items())), "count": size, "seed": seed}
        self._factors.append(_Sobol(ranges, size, seed))

    def _add_axis(self, key: str, values: Any) -> None:
        axis = build(_Axis, values) if isinstance(values, Mapping) else self._column(key, values)
        self.description.setdefault("grid", []).append([key, describe(axis)])
        self._factors.append(
            _Spaced(key, axis) if isinstance(axis, _Axis) else _Listed({key: axis})
        )

    def _column(self, key: str, values: Any) -> np.ndarray:
        is_list = not isinstance(values, str) and getattr(values, "ndim", 1) > 0
        if not (is_list and hasattr(values, "__len__") and len(values)):
            raise refusal(key, values, "a list of values that is not empty")
        try:
            numbers = np.asarray(values)
        except ValueError:  # lists of unequal length
            numbers = np.empty((0, 0))
        if numbers.ndim == 1 and numbers.dtype.kind in "iuf":
            return numbers.astype(np.float64 if numbers.dtype.kind == "f" else np.int64)
        texts = [d if isinstance(d := describe(v), str) else json.dumps(d) for v in values]
        self.meanings[key] = dict(zip(texts, values, strict=True))
        return np.array(texts)


def _by_key(name: str, given: Any) -> dict[str, Any]:
    """Return a mapping or a DataFrame as a dict."""
    keys = list(given.keys()) if hasattr(given, "keys") else []
    if not keys or not all(isinstance(key, str) for key in keys):
        raise refusal(name, given, "a table from the names of parameters to their values")
    return {key: given[key] for key in keys}
