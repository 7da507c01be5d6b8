"""The law of the share of a debt that is recovered, refined until it has converged."""

import math
from typing import TYPE_CHECKING

import numpy as np

from gpuloss.batch import chunk_rows, map_batch
from gpuloss.laws.counts import Poisson
from gpuloss.lookup import sums_before
from gpuloss.models.compound_grid import common_unit
from gpuloss.models.random_sum import BYTES_PER_POINT, random_sum
from gpuloss.models.recovery_payments import Payments
from gpuloss.values import trusted
from gpuloss_backends.backend import Array, Backend, to_numpy
from gpuloss_backends.chunking import map_chunks, spread_rows

if TYPE_CHECKING:
    from gpuloss.models.recovery import RecoveryProcess

MAX_CELLS = 2**20

_FIRST_CELLS = 512
# Where the distribution function is watched. Round numbers would meet the kinks of round payments.
_CHECKPOINTS = np.append(0.0, (np.arange(64) + 0.618034) / 64)
_FIGURES = _CHECKPOINTS.size + 3
_MOST_NODES = 256
_MOST_PANJER_CELLS = 2**17
_HORIZONS_AT_ONCE = 64


class Solver:
    """Computes a recovery process at host `times`, of shape (times,)."""

    def __init__(self, backend: Backend, process: "RecoveryProcess", times: np.ndarray) -> None:
        self._backend, self._process, self._times = backend, process, times

    def masses(self) -> tuple[Array, Array]:
        """Return masses laid out as in `BoundedDistribution`, and their error."""
        found, error = self._converge(whole=True)
        return found[..., _FIGURES:], error

    def completion(self) -> tuple[Array, Array]:
        """Return the probability that the debt is paid off, and its error: ``batch + (times,)``."""
        found, error = self._converge(whole=False)
        return found[..., 0], error

    def _solve(self, cells: int, nodes: int, whole: bool) -> Array:
        """Return, for each row and time, the figures and the masses, or else the last mass."""
        size = 1 if self._process.pieces else _HORIZONS_AT_ONCE
        width = _FIGURES + 2 * cells + 1 if whole else 1
        row_bytes, count = BYTES_PER_POINT * cells, self._times.size

        def task(backend: Backend, flat: "RecoveryProcess") -> list[Array]:
            xp, rows = backend.xp, chunk_rows(flat)

            def of_group(backend: Backend, times: np.ndarray) -> Array:
                masses = _masses(backend, flat, rows, times, cells, nodes)
                kept = [_figures(backend, masses), masses] if whole else [masses[:, -1:]]
                return xp.moveaxis(xp.reshape(xp.concat(kept, axis=1), (rows, -1, width)), 1, 0)

            def of_times(backend: Backend, chunk: slice) -> list[Array]:
                groups = np.split(self._times[chunk], range(size, chunk.stop - chunk.start, size))
                return [xp.concat([of_group(backend, times) for times in groups], axis=0)]

            (found,) = map_chunks(backend, of_times, count, [(rows, width)], rows * row_bytes)
            return [xp.moveaxis(found, 0, 1)]

        return map_batch(self._backend, task, [self._process], [(count, width)], row_bytes * count)[
            0
        ]

    def _converge(self, whole: bool) -> tuple[Array, Array]:
        """Add nodes in time, and then cells, until the figures settle."""
        process, xp = self._process, self._backend.xp
        compared = slice(0, _FIGURES if whole else 1)

        def distance(one: Array, other: Array) -> Array:
            return xp.max(xp.abs(one[..., compared] - other[..., compared]), axis=-1)

        def worst(error: Array) -> float:
            return float(xp.max(error)) if error.size else 0.0

        cells, nodes = process.cells or self._first_cells(), 4 if np.any(process.rate) else 1
        found = self._solve(cells, nodes, whole)
        in_time = distance(found, found)
        while 1 < nodes < _MOST_NODES:
            finer = self._solve(cells, 2 * nodes, whole)
            in_time = distance(found, finer)
            if worst(in_time) <= process.tolerance / 4:
                break
            found, nodes = finer, 2 * nodes
        error = fixed = in_time + _engine_tolerance(process)
        most = MAX_CELLS if process.method == "fft" else _MOST_PANJER_CELLS
        while process.cells is None:
            coarser, cells = found, 2 * cells
            found = self._solve(cells, nodes, whole)
            # Halving the cells' width cuts the error by 4, or by 2 at worst.
            change = distance(found, coarser)
            error = fixed + change
            excess = worst(change) / max(process.tolerance - worst(fixed), process.tolerance / 2)
            if excess <= 1 or 2 * cells > most:
                break
            doublings = min(math.ceil(math.log2(excess) / 2), int(math.log2(most / cells)))
            if doublings > 1:
                cells *= 2 ** (doublings - 1)
                found = self._solve(cells, nodes, whole)
        return found, error

    def _first_cells(self) -> int:
        """With no interest, fixed payments give atoms, and the cells' edges should meet them."""

        def task(backend: Backend, flat: "RecoveryProcess") -> list[Array]:
            if (atoms := flat.payment._atoms(backend)) is None:
                return [backend.full((1,), 1.0)]
            rows = chunk_rows(flat)
            debt, rate, values = (
                to_numpy(spread_rows(backend, a, rows))
                for a in (flat.debt, flat.rate, atoms.values)
            )
            unit = common_unit(
                np.column_stack([debt, np.where(values <= debt[:, None], values, 0.0)])
            )
            parts = np.rint(debt / np.where((unit > 0) & (rate == 0), unit, debt))
            return [backend.asarray(parts)]

        parts = to_numpy(map_batch(self._backend, task, [self._process], [()], 2**16)[0])
        cells = math.lcm(*map(int, np.unique(parts)))
        cells = cells if cells <= MAX_CELLS // 8 else 1
        return cells * 2 ** max(0, math.ceil(math.log2(_FIRST_CELLS / cells)))


def _engine_tolerance(process: "RecoveryProcess") -> float:
    return min(1e-9, process.tolerance / 10)


def _masses(
    backend: Backend, flat: "RecoveryProcess", rows: int, times: np.ndarray, cells: int, nodes: int
) -> Array:
    """Return the masses (rows * times, 2 * cells + 1) of the recovered share."""
    xp = backend.xp
    payments = Payments(
        backend, rows, flat.debt, flat.rate, flat.intensity, flat.payment, times, flat.pieces
    )

    def passing(discretisation: str, cells: int) -> list[Array]:
        both = payments.passing(discretisation, cells, nodes)
        return [xp.reshape(spread_rows(backend, part, rows), (-1, cells + 1)) for part in both]

    def total(expected: Array) -> Array:
        mean = xp.maximum(expected[:, 0], 0.0)
        tails = expected / (mean[:, None] + 1e-300)
        return random_sum(
            backend, trusted(Poisson, {"mean": mean}), tails, flat.method, _engine_tolerance(flat)
        )[0]

    masses = backend.full((rows * times.size, 2 * cells + 1), 0.0)
    if flat.cells:
        masses[:, :-1:2] = total(passing(flat.discretisation or "mid-point", cells)[0])[:, :-1]
    else:
        everything, discrete = passing("mean-preserving", cells)
        # Rounded up, every positive payment passes 0.
        positive, positive_discrete = (part[:, :1] for part in passing("right", 1))
        atoms = xp.zeros_like(everything)
        if flat.payment._atoms(backend) is not None:
            atoms = total(discrete) * xp.exp(positive_discrete - positive)
        atoms[:, :1] = xp.exp(-positive)
        # Sharing claims between two points makes the lattice's distribution function the average
        # of the true one over each cell, so at a point the true one is between two such values.
        averages = xp.cumulative_sum(total(everything) - atoms, axis=1)
        at_points = (averages[:, :-1] + averages[:, 1:]) / 2
        masses[:, :-1:2] = atoms[:, :-1]
        masses[:, 1::2] = xp.maximum(
            xp.diff(at_points, axis=1, prepend=xp.zeros_like(positive)), 0.0
        )
    masses[:, -1] = xp.maximum(1.0 - xp.sum(masses, axis=1), 0.0)
    return masses


def _figures(backend: Backend, masses: Array) -> Array:
    """Return the mean, deviation, survival function at the checkpoints, and last mass."""
    xp, cells = backend.xp, masses.shape[1] // 2
    centres = backend.arange(0, 2 * cells + 1) / (2.0 * cells)
    mean = xp.vecdot(masses, centres)[:, None]
    deviation = xp.sqrt(xp.vecdot(masses, (centres - mean) ** 2))[:, None]
    positions = _CHECKPOINTS * cells
    entries = backend.indices(2 * np.floor(positions) + 1)
    partial = xp.take(masses, entries, axis=1) * backend.asarray(positions % 1)
    below = xp.take(sums_before(backend, masses), entries, axis=1) + partial
    return xp.concat([mean, deviation, 1.0 - below, masses[:, -1:]], axis=1)
