"""Monte Carlo averages, in memory that does not grow with the number of paths."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from gpuloss.display import Columns, Tabular
from gpuloss.domains import Whole
from gpuloss_backends.backend import Array, Backend, Shape
from gpuloss_backends.chunking import map_chunks

PATHS = Whole(2, 10**13)
# Paths are dealt to at most this many strands, which threads share and the progress bar counts.
_STRANDS = 64


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Tabular):
    """A Monte Carlo estimate; each field is a backend array of shape ``batch + times``.

    Attributes
    ----------
    mean, std : array
        Of the simulated values.
    standard_error : array
        Of `mean`. It means nothing where the law has no variance.
    """

    mean: Array
    std: Array
    standard_error: Array

    def _columns(self) -> Columns:
        return Columns(self._fields("mean std standard_error"))


def estimate(mean: Array, std: Array, paths: int) -> Estimate:
    """Return the estimate from independent paths."""
    return Estimate(mean, std, std / math.sqrt(paths))


class _Moments(NamedTuple):
    mean: Array
    squares: Array  # about the mean
    paths: int

    def merged(self, other: "_Moments") -> "_Moments":
        paths, shift = self.paths + other.paths, other.mean - self.mean
        squares = self.squares + other.squares + shift * shift * (self.paths * other.paths / paths)
        return _Moments(self.mean + shift * (other.paths / paths), squares, paths)


def mean_and_std(
    backend: Backend,
    outcomes: Callable[[range], Array | list[Array]],
    starts: range,
    shape: Shape,
    block_bytes: int,
) -> tuple[Array, Array]:
    """Average over blocks of paths, on all threads.

    Parameters
    ----------
    backend : Backend
    outcomes : callable
        Gives, for a block of path numbers, a new array of shape ``shape + (paths,)``, or a list
        of its parts along the last axis of `shape`, which saves copying them into one.
    starts : range
        ``range(0, paths, paths in a block)``.
    shape : tuple
        Of the two results.
    block_bytes : int
        The working memory of one block.
    """
    xp, total = backend.xp, starts.stop
    strands = [starts[first::_STRANDS] for first in range(min(_STRANDS, len(starts)))]

    def of_block(start: int) -> _Moments:
        paths = range(start, min(start + starts.step, total))
        found, means, squares = outcomes(paths), [], []
        for values in found if isinstance(found, list) else [found]:
            means.append(xp.sum(values, axis=-1) / len(paths))
            values -= means[-1][..., None]
            values *= values
            squares.append(xp.sum(values, axis=-1))
        return _Moments(xp.concat(means, axis=-1), xp.concat(squares, axis=-1), len(paths))

    def task(_: Backend, chunk: slice) -> list[Array]:
        merged = [functools.reduce(_Moments.merged, map(of_block, s)) for s in strands[chunk]]
        return [xp.stack([m.mean for m in merged]), xp.stack([m.squares for m in merged])]

    means, squares = map_chunks(backend, task, len(strands), [shape] * 2, block_bytes)
    sizes = ((len(s) - 1) * starts.step + min(starts.step, total - s[-1]) for s in strands)
    parts = (_Moments(means[i, ...], squares[i, ...], size) for i, size in enumerate(sizes))
    found = functools.reduce(_Moments.merged, parts)
    return found.mean, xp.sqrt(found.squares / (total - 1))
