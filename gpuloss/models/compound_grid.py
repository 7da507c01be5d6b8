"""The choice of a lattice for a compound law."""

import functools
import math
from typing import NamedTuple

import numpy as np

from gpuloss.batch import map_batch
from gpuloss.laws.counts import Count
from gpuloss.laws.severity import Severity
from gpuloss.lookup import look_up
from gpuloss.models.random_sum import BYTES_PER_POINT, random_sum
from gpuloss.numerics.common_unit import common_unit
from gpuloss.numerics.discretisation import lattice_tails
from gpuloss_backends.backend import Array, Backend, to_numpy
from gpuloss_backends.errors import AccuracyError, InputError, warn

MAX_POINTS = 2**24

# Half the tail that the lattice must serve, and a thinner one to take in where that is cheap.
_TAIL, _THIN_TAIL = 5e-5, 1e-9
_LADDER = 2.0 ** np.arange(-130, 400)
_COARSE_POINTS = 1024
_STEPS_TO_MEDIAN = 2000
# Sharing a claim between two points adds about step**2 / 6 to its variance: this share at most.
_ADDED_VARIANCE = 1e-3
_USUAL_POINTS = {"fft": 2**18, "panjer": 2**16}
_MOST_POINTS = 2**22
_ROUND_STEPS = np.array([1.0, 2.0, 2.5, 5.0, 10.0])


class Grid(NamedTuple):
    """A lattice for each row of a batch.

    Attributes
    ----------
    step : numpy.ndarray, shape ``batch``
    points : int
    exact : bool
        Whether every claim lies on it.
    """

    step: np.ndarray
    points: int
    exact: bool


def choose_grid(
    backend: Backend,
    count: Count,
    severity: Severity,
    step: Array | None,
    points: int | None,
    method: str,
) -> Grid:
    """Choose whichever of `step` and `points` is missing. A row's step ignores the other rows."""
    row_bytes = _COARSE_POINTS * BYTES_PER_POINT
    needs = map_batch(backend, _needs, [count, severity], [()] * 5, row_bytes)
    reach, fine, coarsest, unit, discrete = map(to_numpy, needs)
    if not np.isfinite(reach).all():
        raise AccuracyError("the tail is too heavy for a grid to be chosen; give step and points")
    exact = np.array(False)
    if step is None:
        usual, most = (points, points) if points else (_USUAL_POINTS[method], _MOST_POINTS)
        finest = round_step(reach / max(1, most - 1), up=True)
        step = np.minimum(np.maximum(fine, 2 * reach / usual), coarsest)
        step = finest if points else np.maximum(round_step(step, up=False), finest)
        exact = (discrete > 0) & ((unit * (usual - 1) >= reach) | (unit >= step))
        step = np.where(exact, unit, _dividing(step, unit, up=bool(points)))
        if (excess := np.max(np.where(exact, 0, step / coarsest), initial=0.0)) > 3:
            warn(
                f"to reach the far tail, the step is {excess:.2g} times what the body of the law "
                "needs, and blurs it; use more points, or give a smaller step and points"
            )
    if points is None:
        needed = float(np.max(reach / step, initial=1.0)) + 1
        if needed > MAX_POINTS:
            raise InputError(
                f"this step needs {needed:.1e} points to reach the 99.99% quantile, and the limit "
                f"is {MAX_POINTS:,}; use a larger step, or give points"
            )
        points = max(64, math.ceil(needed / 64) * 64)
    return Grid(np.asarray(step), points, bool(exact.all()))


def _dividing(step: np.ndarray, unit: np.ndarray, up: bool) -> np.ndarray:
    """Adjust a step so that multiples of a larger `unit`, such as a limit, are on the lattice."""
    steps = np.maximum(unit / step, 1.0)
    whole = np.floor(steps) if up else np.ceil(steps)
    return np.where(np.abs(steps - np.rint(steps)) > 1e-14 * steps, unit / whole, step)


def round_step(step: np.ndarray, up: bool) -> np.ndarray:
    """Round to 1, 2, 2.5 or 5 times a power of ten, on which limits and deductibles lie."""
    power = 10.0 ** np.floor(np.log10(step))
    place = _ROUND_STEPS.searchsorted(step / power, side="left" if up else "right") - (not up)
    return _ROUND_STEPS[np.clip(place, 0, _ROUND_STEPS.size - 1)] * power


def _needs(backend: Backend, count: Count, severity: Severity) -> list[Array]:
    """Return the reach, a fine step, the coarsest step, the atoms' unit, and 1 if all are atoms."""
    xp = backend.xp
    claims, count_variance = (moment[:, None] for moment in count._moments(backend))
    ladder = backend.asarray(_LADDER[None])
    above = severity._sf(backend, ladder)
    positive = above[:, :1]

    def exceeded(share: float) -> Array:
        """Return a size above which lie `share` of one claim, or of the positive ones if rarer."""
        level = share * xp.minimum(positive, 1.0 / (claims + 1e-100))
        rung = xp.sum(xp.astype(above > level, xp.float64), axis=1, keepdims=True)
        return look_up(backend, ladder, xp.minimum(rung, _LADDER.size - 1.0))

    def capped_sum(cap: Array) -> tuple[Array, Array]:
        first, second = (severity._split_moment(backend, cap, order)[0] for order in (1, 2))
        variance = claims * xp.maximum(second - first * first, 0.0) + count_variance * first * first
        return claims * first, xp.sqrt(variance)

    typical, largest = exceeded(0.5), exceeded(_TAIL / 5)
    middle, spread = capped_sum(typical)[0], capped_sum(exceeded(0.01))[1]
    mean, deviation = capped_sum(largest)
    # Chebyshev's inequality gives a reach that is safe and far too long; coarse laws shorten it.
    reach = (mean + 2 * largest + deviation * math.sqrt(2 / _TAIL))[:, 0]
    tail = _TAIL * xp.minimum(xp.maximum(claims * positive, 1e-3), 1.0)
    for _ in range(3):
        reach = _shortened(backend, count, severity, reach, tail)
    reach = xp.where(largest[:, 0] < float(_LADDER[-1]), xp.maximum(reach, typical[:, 0]), math.inf)
    fine = xp.maximum(middle, typical / 2) / _STEPS_TO_MEDIAN
    per_claim = 6 * _ADDED_VARIANCE / (claims * positive + 1.0)
    coarsest = xp.maximum(spread, typical / 2) * xp.sqrt(per_claim)
    atoms = severity._atoms(backend)
    unit = backend.full((1,), 0.0) if atoms is None else common_unit(backend, atoms.values)
    discrete = backend.full((1,), float(severity._continuous(backend) is None))
    return [reach, fine[:, 0], coarsest[:, 0], unit, discrete]


def _shortened(
    backend: Backend, count: Count, severity: Severity, reach: Array, tail: Array
) -> Array:
    xp, step = backend.xp, reach / _COARSE_POINTS
    tails = discretised(backend, severity, "mean-preserving", step, _COARSE_POINTS)
    law, _ = random_sum(backend, count, tails, "fft", 1e-10)
    beyond = 1.0 - xp.cumulative_sum(law, axis=1)
    needed, ample = (
        xp.sum(xp.astype(beyond > level, xp.float64), axis=1) + 2.0 for level in (tail, _THIN_TAIL)
    )
    # As far again, a light tail is below the error, and any x can be asked for.
    whole = xp.maximum(needed, 2.0 * ample - needed)
    is_light = (ample < 2.2 * needed) & (ample < _COARSE_POINTS)
    return 1.02 * step * xp.where(is_light, whole, xp.minimum(ample, 1.5 * needed))


def discretised(
    backend: Backend, severity: Severity, discretisation: str, step: Array, points: int
) -> Array:
    """Return the chance that a claim of a flat `severity` passes each point."""
    sf, areas = (functools.partial(f, backend) for f in (severity._sf, severity._areas))
    return lattice_tails(backend, discretisation, step, points, sf, areas)
