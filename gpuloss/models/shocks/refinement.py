"""Each row's climb up the levels of two axes, time and loss, until its error is small.

The rows' levels and errors stay on the device. The host learns only which pair of levels is next,
and how many rows are at it.
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

from gpuloss.numerics.laguerre import rules
from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.rows import join_rows, pick_rows, row_numbers, split_rows

_ROUNDING = 2e-13
# An error this small that no longer falls is rounding.
_STALLED = 3e-11
# The error that is assumed where a law is too sharp for the highest order to see it.
_UNRESOLVED = 1e-2
# From this error, the next plain level is not worth trying.
_FAR_OFF = 1e-4
# More than any ladder has, so that a pair of levels is one number.
_LEVELS = 100


class Level(NamedTuple):
    """A rung of an axis: "plain", "tapered" or "lattice", with its order or points."""

    kind: str
    size: int

    def highest_frequency(self) -> float:
        """Return the frequency above which the level filters an oscillation out."""
        if self.kind != "tapered":
            return math.inf
        return rules.highest_frequency(rules.tapered_axis(self.size))


class Ladder:
    """The levels of one axis. ``frequency()``, (rows or 1,), is that of a row's sharpest law."""

    def __init__(
        self, backend: Backend, levels: Iterable[Level], frequency: Callable[[], Array]
    ) -> None:
        self._backend, self.levels = backend, list(levels)
        self._frequency = functools.cache(frequency)

    def _needed(self, rows: Array) -> Array:
        every = self._frequency()
        return self._backend.xp.take(every, rows % every.shape[0], axis=0)

    def checked(self, level: int, rows: Array, errors: Array) -> Array:
        """Return the rows' errors, raised where the level is blind to their sharpest law."""
        if (highest := self.levels[level].highest_frequency()) == math.inf:
            return errors
        return self._backend.xp.where(self._needed(rows) > highest, errors + _UNRESOLVED, errors)

    def after(self, level: int, rows: Array, errors: Array) -> Array:
        """Return the next level worth trying for each row; the same one at the top."""
        backend, xp, last = self._backend, self._backend.xp, len(self.levels) - 1
        following = backend.full(rows.shape, min(level + 1.0, last))
        if level + 1 < last and self.levels[level].kind == self.levels[level + 1].kind == "plain":
            following = xp.where(errors > _FAR_OFF, level + 2.0, following)
        if all(rung.kind != "tapered" for rung in self.levels[level + 1 : min(level + 3, last)]):
            return following
        numbers = backend.arange(0, last + 1)
        highest = backend.asarray([rung.highest_frequency() for rung in self.levels])
        passed = (numbers < following[:, None]) | (self._needed(rows)[:, None] > highest)
        return xp.min(xp.where(passed, float(last), numbers), axis=1)


class Attempt(NamedTuple):
    """What a pair of levels gives for some rows.

    Attributes
    ----------
    values : array, shape (rows, times, results)
    errors : array, shape (rows, 2)
        That of each axis.
    at_limit : bool
        Whether no finer level in loss can be afforded beside this one in time.
    """

    values: Array
    errors: Array
    at_limit: bool


class _Climbers(NamedTuple):
    """Rows with their best values so far, and for each axis the next level and the last error."""

    rows: Array
    values: Array
    best: Array
    levels: Array
    before: Array

    def at(self, backend: Backend, positions: Array) -> "_Climbers":
        return _Climbers(*pick_rows(backend, self, positions))


def refine(
    backend: Backend,
    count: int,
    ladders: tuple[Ladder, Ladder],
    attempt: Callable[[Array, Level, Level], Attempt],
    target: float,
) -> list[Array]:
    """Return the best values of `count` rows and their error (rows,), which aims below `target`.

    ``attempt(rows, in_time, in_loss)`` is given rising row numbers.
    """
    xp, pair, finished = backend.xp, (0, 0), []
    never = backend.full((count, 2), math.inf)
    group = _Climbers(row_numbers(backend, 0, count), None, None, None, never)
    waiting: list[_Climbers] = []
    while True:
        found = attempt(group.rows, ladders[0].levels[pair[0]], ladders[1].levels[pair[1]])
        errors = [ladders[i].checked(pair[i], group.rows, found.errors[:, i]) for i in (0, 1)]
        total = errors[0] + errors[1] + _ROUNDING
        group = _with_better(backend, group, found.values, total)
        if bool(xp.any(short := total > target)):
            helped = _worthwhile(ladders, pair, errors, group.before, found.at_limit, target)
            group, going = _moved(
                backend, ladders, pair, group, errors, [short & h for h in helped]
            )
            waiting += [going] if going.rows.size else []
        finished.append(group[:3])
        if not waiting:
            return join_rows(backend, finished)
        # The rows that share the lowest pair of levels go together.
        everyone = _Climbers(*(xp.concat(list(field)) for field in zip(*waiting, strict=True)))
        everyone = everyone.at(backend, xp.argsort(everyone.rows))
        keys = everyone.levels[:, 0] * _LEVELS + everyone.levels[:, 1]
        lowest = float(xp.min(keys))
        group, rest = (everyone.at(backend, part) for part in split_rows(backend, keys == lowest))
        pair, waiting = divmod(int(lowest), _LEVELS), [rest] if rest.rows.size else []


def _with_better(backend: Backend, group: _Climbers, values: Array, total: Array) -> _Climbers:
    if group.values is not None:
        kept = (total >= group.best) & ~backend.xp.isinf(group.best)
        values = backend.xp.where(kept[:, None, None], group.values, values)
        total = backend.xp.where(kept, group.best, total)
    return group._replace(values=values, best=total)


def _worthwhile(
    ladders: tuple[Ladder, Ladder],
    pair: tuple[int, int],
    errors: list[Array],
    before: Array,
    at_limit: bool,
    target: float,
) -> list[Array]:
    """Return for each axis the rows whose error a higher level would help."""
    found = []
    for axis, (ladder, level, own) in enumerate(zip(ladders, pair, errors, strict=True)):
        is_top = at_limit if axis else level == len(ladder.levels) - 1
        helps = own > (math.inf if is_top else max(target / 2, _ROUNDING))
        # An axis waits while the other one's error is far larger.
        helps &= own > errors[1 - axis] / 10
        if ladder.levels[level].kind == "tapered":
            helps &= (own >= _STALLED) | (own <= before[:, axis] / 2)
        found.append(helps)
    return found


def _moved(
    backend: Backend,
    ladders: tuple[Ladder, Ladder],
    pair: tuple[int, int],
    group: _Climbers,
    errors: list[Array],
    climbs: list[Array],
) -> tuple[_Climbers, _Climbers]:
    """Return the rows that stop, and those that climb, with their next levels."""
    xp, levels, before = backend.xp, [], []
    for axis, ladder in enumerate(ladders):
        following = ladder.after(pair[axis], group.rows, errors[axis])
        levels.append(xp.where(climbs[axis], following, float(pair[axis])))
        before.append(xp.where(climbs[axis], errors[axis], group.before[:, axis]))
    group = group._replace(levels=xp.stack(levels, axis=1), before=xp.stack(before, axis=1))
    going, done = split_rows(backend, climbs[0] | climbs[1])
    return group.at(backend, done), group.at(backend, going)
