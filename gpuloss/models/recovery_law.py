"""The law of the share of a debt that is recovered, refined until it has converged."""

import math
from typing import TYPE_CHECKING

import numpy as np

from gpuloss.batch import chunk_rows, map_batch
from gpuloss.bounded_distribution import BoundedDistribution, bounded
from gpuloss.laws.counts import Poisson
from gpuloss.models.random_sum import BYTES_PER_POINT, random_sum
from gpuloss.models.recovery_payments import Payments
from gpuloss.numerics.common_unit import common_unit
from gpuloss.values import trusted
from gpuloss_backends.backend import Array, Backend, to_numpy
from gpuloss_backends.chunking import map_chunks, spread_rows

if TYPE_CHECKING:
    from gpuloss.models.recovery import RecoveryProcess

MAX_CELLS = 2**20

_FIRST_CELLS = 512
# Where the distribution function is watched. Round numbers would meet the kinks of round payments.
_CHECKPOINTS = np.append(0.0, (np.arange(64) + 0.618034) / 64)
# And where it is watched in deviations from the mean, since a narrow law falls between those.
_SCORES = np.arange(-2, 3) + 0.381966
_MOST_EXACT_CELLS = MAX_CELLS // 8
# So little interest is none.
_ROUNDING = 1e-12
_MOST_NODES = 256
_MOST_PANJER_CELLS = 2**17
_HORIZONS_AT_ONCE = 64


class Solver:
    """Computes a recovery process at host `times`, of shape (times,)."""

    def __init__(self, backend: Backend, process: "RecoveryProcess", times: np.ndarray) -> None:
        self._backend, self._times = backend, times
        # Interest of the size of rounding must not keep fixed payments from paying off the debt.
        rate = np.where(np.abs(process.rate) * (times.max() or 1.0) < _ROUNDING, 0.0, process.rate)
        self._process = trusted(type(process), vars(process) | {"rate": rate})

    def masses(self) -> tuple[Array, Array]:
        """Return masses laid out as in `BoundedDistribution`, and their error."""
        return self._converge(whole=True)

    def completion(self) -> tuple[Array, Array]:
        """Return the probability that the debt is paid off, and its error: ``batch + (times,)``."""
        found, error = self._converge(whole=False)
        return found[..., -1], error

    def _solve(self, cells: int, nodes: int, whole: bool) -> Array:
        """Return, for each row and time, all the masses, or else the last two."""
        size = 1 if self._process.pieces else _HORIZONS_AT_ONCE
        width = 2 * cells + 1 if whole else 2
        row_bytes, count = BYTES_PER_POINT * cells, self._times.size

        def task(backend: Backend, flat: "RecoveryProcess") -> list[Array]:
            xp, rows = backend.xp, chunk_rows(flat)

            def of_group(backend: Backend, times: np.ndarray) -> Array:
                kept = _masses(backend, flat, rows, times, cells, nodes)[:, -width:]
                # A copy, so that the masses that are not kept can be freed.
                return xp.moveaxis(xp.reshape(kept, (rows, -1, width)), 1, 0) + 0.0

            def of_times(backend: Backend, chunk: slice) -> list[Array]:
                groups = np.split(self._times[chunk], range(size, chunk.stop - chunk.start, size))
                return [xp.concat([of_group(backend, times) for times in groups], axis=0)]

            (found,) = map_chunks(backend, of_times, count, [(rows, width)], rows * row_bytes)
            return [xp.moveaxis(found, 0, 1)]

        shapes = [(count, width)]
        return map_batch(self._backend, task, [self._process], shapes, row_bytes * count)[0]

    def _converge(self, whole: bool) -> tuple[Array, Array]:
        """Add nodes in time, and then cells, until the figures settle."""
        backend, process, xp = self._backend, self._process, self._backend.xp

        def distance(one: Array, other: Array) -> Array:
            if not whole:
                return xp.abs(one[..., -1] - other[..., -1])
            unknown, top = backend.full(one.shape[:-1], 0.0), backend.asarray(1.0)
            laws = [bounded(backend, masses, top, unknown) for masses in (one, other)]
            return map_batch(backend, _distance, laws, [()], laws[1]._row_bytes(100))[0]

        def worst(error: Array) -> float:
            return float(xp.max(error)) if error.size else 0.0

        cells, nodes = process.cells or self._first_cells(), self._first_nodes()
        found = self._solve(cells, nodes, whole)
        in_time = backend.full(found.shape[:-1], 0.0)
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
            change = distance(coarser, found)
            # Mass that does not halve with the last cell may belong on either side of its end.
            stuck = found[..., -2] > 0.75 * coarser[..., -2]
            change = xp.maximum(change, xp.where(stuck, found[..., -2], 0.0))
            error = fixed + change
            excess = worst(change) / max(process.tolerance - worst(fixed), process.tolerance / 2)
            if excess <= 1 or 2 * cells > most:
                break
            doublings = min(math.ceil(math.log2(excess) / 2), int(math.log2(most / cells)))
            if doublings > 1:
                cells *= 2 ** (doublings - 1)
                found = self._solve(cells, nodes, whole)
        return found, error

    def _first_nodes(self) -> int:
        """Start with enough that no stretch of the discount factor falls between two."""
        if not np.any(self._process.rate):
            return 1
        span = float(np.max(np.abs(self._process.rate)) * self._times.max())
        return 2 ** math.floor(math.log2(4 + span))

    def _first_cells(self) -> int:
        """With no interest, fixed payments give atoms, and the cells' edges should meet them."""

        def task(backend: Backend, flat: "RecoveryProcess") -> list[Array]:
            if (atoms := flat.payment._atoms(backend)) is None:
                return [backend.full((1,), 1.0)]
            xp, shares = backend.xp, backend.xp.minimum(atoms.values / flat.debt[:, None], 1.0)
            shares = xp.where(flat.rate[:, None] == 0.0, shares, 1.0)
            unit = common_unit(backend, xp.concat([shares, xp.ones_like(shares[:, :1])], axis=1))
            return [xp.round(1.0 / xp.where(unit * _MOST_EXACT_CELLS >= 1.0, unit, 1.0))]

        parts = to_numpy(map_batch(self._backend, task, [self._process], [()], 2**16)[0])
        cells = 1
        for part in np.unique(parts).astype(np.int64).tolist():
            cells = both if (both := math.lcm(cells, part)) <= _MOST_EXACT_CELLS else cells
        return cells * 2 ** max(0, math.ceil(math.log2(_FIRST_CELLS / cells)))


def _engine_tolerance(process: "RecoveryProcess") -> float:
    return min(1e-9, max(process.tolerance / 10, 1e-14))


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
        count = trusted(Poisson, {"mean": mean})
        return random_sum(backend, count, tails, flat.method, _engine_tolerance(flat))[0]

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
        spread = xp.diff(at_points, axis=1, prepend=xp.zeros_like(positive))
        masses[:, 1::2] = xp.maximum(spread, 0.0)
    masses[:, -1] = xp.maximum(1.0 - xp.sum(masses, axis=1), 0.0)
    return masses


def _distance(
    backend: Backend, coarse: BoundedDistribution, fine: BoundedDistribution
) -> list[Array]:
    """Return the largest change in the moments, the last atom and the distribution function."""
    xp = backend.xp
    around_mean = fine._mean()[:, None] + fine._std()[:, None] * backend.asarray(_SCORES)
    fixed = spread_rows(backend, backend.asarray(_CHECKPOINTS[None]), around_mean.shape[0])
    points = xp.concat([fixed, around_mean], axis=1)

    def figures(law: BoundedDistribution) -> Array:
        single = xp.stack([law._mean(), law._std(), law.mass_at_maximum], axis=1)
        return xp.concat([single, law._mass_up_to(points)], axis=1)

    return [xp.max(xp.abs(figures(coarse) - figures(fine)), axis=1)]
