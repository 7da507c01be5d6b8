"""The one-factor Gaussian copula, the market's standard model of a pool of unlike names."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gpuloss.batch import chunk_rows
from gpuloss.distribution import Distribution, check_accuracy, lattice
from gpuloss.domains import FRACTION, Choice, Whole, not_allowed, refusal, require
from gpuloss.laws.intensity import Intensity
from gpuloss.laws.name_hazards import NAME_HAZARDS, NameHazards, PerName
from gpuloss.models.dates import at_dates, checked_times, printed_by_time
from gpuloss.models.large_pool import large_pool
from gpuloss.models.pool import MAX_NAMES, Pool
from gpuloss.models.rounded_lattice import misplaced, noise_in_steps, rounded
from gpuloss.numerics.common_unit import Lattice, lattice_for
from gpuloss.numerics.factor_rule import STEP_SLOPE, FactorRule, rule_error
from gpuloss.values import Given, declare
from gpuloss_backends.backend import Array, Backend, Shape, to_numpy
from gpuloss_backends.chunking import map_chunks
from gpuloss_backends.errors import InputError
from gpuloss_backends.kernels import factor_recursion, normal_threshold
from gpuloss_backends.kernels.factor_recursion import BELOW_ROUNDING
from gpuloss_backends.selector import current_backend

MAX_POINTS = 2**20

_EXACT_POINTS = 2**17
_MOST_ROUNDED_POINTS = 2**16
# Rounding costs a tranche 1% thick up to this much a name, over the square of the points.
_ROUNDING_ERROR = 400.0
# A small pool's law is lumpy, but cheap: it gets this many points over its number of names.
_POINTS_BY_NAMES = 2**21
_USUAL_TOLERANCE = 1e-10
# The share of the tolerance that the far ends of conditional laws may take from a price.
_TRIMMED_SHARE = 0.05
_NAMES = Whole(1, MAX_NAMES)
_PER_NAME = ("loadings", "recovery", "notionals")


@dataclass(frozen=True)
class _Amounts(PerName):
    """What sets the lattice. One name's entry would change it, so only a common one is free."""

    def adjustable(self, shape: Shape) -> list[Shape]:
        return super().adjustable(shape) if shape == (1,) else []


class GaussianCopula(Pool):
    """Names whose defaults are tied together by one normal factor.

    Name i has defaulted by time t if ``a * Z + sqrt(1 - a**2) * e_i`` is below the normal quantile
    of its default probability, where a is its loading, and Z and all e_i are standard normal.

    The last axis of `hazards`, `loadings`, `recovery` and `notionals` always runs over the names.
    If it has length 1, all names share the value: a batch of common recoveries is ``r[:, None]``.

    Parameters
    ----------
    hazards : array_like, shape ``batch + (names,)``, or curves
        Flat rates per year; or a curve whose last batch axis runs over the names, as
        `bootstrap_hazards` returns it; or a list with a rate or a curve for each name.
    correlation : float or array_like, shape ``batch``, optional
        From 0 to 1. Every loading is its square root.
    loadings : array_like, shape ``batch + (names,)``, optional
        From -1 to 1, instead of `correlation`.
    recovery : float or array_like, shape ``batch + (names,)``, default 0.4
    notionals : array_like, shape ``batch + (names,)``, optional
        In any one unit. By default they are equal.
    names : int, optional
        Their number, up to 10,000. It is needed only if they all share one hazard.
    method : {"recursion", "large-pool"}, default "recursion"
        The pool as it is, or its limit when every name is split into ever smaller ones.
    points : int, optional
        The size of the lattice for unequal losses. It is exact if their common unit needs no more
        points than this, by default 131,072. If not, by default `tolerance` sets up to 65,536.
    tolerance : float, default 1e-10
        The largest absolute error to accept in a probability, or in a tranche's expected loss.
        Losses with no common unit cannot meet the default, and warn; 1e-4 suits them.
    """

    recovery: Array = declare(_Amounts(0.0, 1.0), default=0.4)
    hazards: Given[NameHazards] = declare(NAME_HAZARDS)
    correlation: Array = declare(FRACTION, default=None)
    loadings: Array = declare(PerName(-1.0, 1.0), default=None)
    notionals: Array = declare(_Amounts(0.0, 1e30), default=None)
    names: int | None = declare(Whole(1, MAX_NAMES), default=None)
    method: str = declare(Choice(("recursion", "large-pool")), default="recursion")
    points: int | None = declare(Whole(2, MAX_POINTS), default=None)

    @property
    def size(self) -> int:
        """The number of names in the whole pool."""
        return self.names or self.hazards.count

    def __post_init__(self) -> None:
        given: Any = self.hazards
        super().__post_init__()
        if self.size > 1 or self.names or self.method == "large-pool":
            return
        is_bare = np.isscalar(given) or (isinstance(given, Intensity) and not given.batch_shape)
        if is_bare or callable(given):
            raise InputError("hazards is a single rate or curve, so give the number of names too")

    def _check(self) -> None:
        if (self.correlation is None) == (self.loadings is None):
            raise InputError("a Gaussian copula needs either correlation or loadings, and not both")
        size = _NAMES.check("the number of names", self.size)
        if self.hazards.count not in (1, size):
            raise refusal("the number of hazards", self.hazards.count, f"1 or names = {size}")
        for name in _PER_NAME:
            if (array := vars(self)[name]) is not None and array.shape[-1] not in (1, size):
                reason = (
                    f"it runs over the names, so it must be their number, {size}, or 1; "
                    f"for a batch of values that all names share, pass {name}[:, None]"
                )
                raise not_allowed(f"the length of the last axis of {name}", array.shape[-1], reason)
        if self.notionals is not None:
            total = self.notionals.sum(axis=-1)
            require("the sum of notionals", total, total > 0, "above 0")
        if self.method == "large-pool" and self.loadings is not None:
            require("loadings", self.loadings, self.loadings >= 0, "at least 0 in a large pool")

    @printed_by_time
    def loss(self, times: Any) -> Distribution:
        """Return the distribution of the loss, as a fraction of the pool's notional.

        Parameters
        ----------
        times : float or array_like
            Years from now, in any order and shape.

        Returns
        -------
        Distribution
            Of shape ``batch + times``. Except in a large pool, it is a `LatticeDistribution`.
            If the names' losses have no common unit, they are rounded, keeping the mean; `cdf` and
            `sf` then warn at a point where that may cost more than `tolerance`.
        """
        backend, dates = current_backend(), checked_times(times)
        if self.method == "large-pool":
            return self._limit_law(backend, dates)
        grid = self._lattice()
        levels, is_exact = int(grid.points.max(initial=1)), bool(grid.exact.all())

        def law_of(backend: Backend, rows: Self, times: np.ndarray) -> list[Array]:
            own = rows._lattice()
            law, error = rows._sum_law(backend, times, own, levels, trims=False)
            if is_exact:
                return [law, error]
            noise = backend.asarray(noise_in_steps(own, levels))
            return [law, error, misplaced(backend, law, noise)]

        shapes: list[Shape] = [(levels,), (), ()]
        shapes, row_bytes = (
            shapes[: 3 - is_exact],
            self._count_bytes(backend, dates.size, 3 * levels),
        )
        law, error, *rounding = at_dates(backend, law_of, self, dates, shapes, row_bytes)
        check_accuracy(backend, error, self.tolerance)
        own = np.broadcast_shapes(self.recovery.shape[:-1], np.shape(self.notionals)[:-1])
        own += (1,) * dates.ndim if own else ()
        with backend.activate():
            found = lattice(backend, law, backend.asarray(grid.step.reshape(own)), error)
            if is_exact:
                return found
            noise = backend.asarray(noise_in_steps(grid, levels).reshape(*own, levels))
            return rounded(found, noise, rounding[0], self.tolerance)

    def _limit_law(self, backend: Backend, dates: np.ndarray) -> Distribution:
        def terms(backend: Backend, rows: Self, times: np.ndarray) -> tuple[Array, ...]:
            return rows._limit_terms(backend, times)

        shapes, row_bytes = (
            [(self._distinct_names(),)] * 3,
            self._count_bytes(backend, dates.size, 0),
        )
        found = at_dates(backend, terms, self, dates, shapes, row_bytes)
        with backend.activate():
            law = large_pool(backend, *found)
        check_accuracy(backend, law.error, self.tolerance)
        return law

    def _distinct_names(self) -> int:
        lengths = (np.shape(vars(self)[name])[-1:] for name in _PER_NAME)
        return max(self.hazards.count, *(math.prod(length) for length in lengths))

    def _limit_terms(self, backend: Backend, times: np.ndarray) -> tuple[Array, ...]:
        """Return offsets, slopes and losses, with like names as one."""
        count = self._distinct_names()
        terms = self._terms(backend, self.hazards._integrals(backend, times))
        losses = self._losses(backend)[:, None, :count] * (self.size / count)
        return tuple(backend.xp.broadcast_arrays(*terms, losses))

    def _shares(self, backend: Backend) -> Array:
        """Return each name's share of the notional, with a last axis of `size`."""
        xp, each = backend.xp, backend.full((1, self.size), 1.0)
        if self.notionals is None:
            return each / self.size
        return self.notionals / xp.sum(self.notionals * each, axis=-1, keepdims=True) * each

    def _losses(self, backend: Backend) -> Array:
        """Return what each name's default loses, as a share of the pool's notional."""
        return (1.0 - self.recovery) * self._shares(backend)

    def _lattice(self) -> Lattice:
        """Return the lattice of each row of `recovery` and `notionals`, on the host."""
        losses = 1.0 - to_numpy(self.recovery)
        if self.notionals is None:
            losses /= self.size
        else:
            notionals = to_numpy(self.notionals)
            sharing = self.size // notionals.shape[-1]
            losses = losses * (notionals / notionals.sum(axis=-1, keepdims=True) / sharing)
        losses = losses.reshape(-1, losses.shape[-1])
        if _are_alike(losses):
            return Lattice(np.ones((1, self.size)), losses[:, 0], np.array([True]))
        wanted = int(math.sqrt(_ROUNDING_ERROR * self.size / self.tolerance))
        usual = min(max(wanted, _POINTS_BY_NAMES // self.size), _MOST_ROUNDED_POINTS)
        return lattice_for(losses, self.points or _EXACT_POINTS, self.points or usual)

    def _terms(self, backend: Backend, integrals: Array) -> tuple[Array, Array]:
        """Return offsets and slopes that broadcast to (rows, times, names), for these hazards."""
        xp = backend.xp
        if self.loadings is None:
            correlation = self.correlation[:, None, None]
            loadings, own_variance = xp.sqrt(correlation), 1.0 - correlation
        else:
            loadings = self.loadings[:, None, :]
            own_variance = (1.0 - loadings) * (1.0 + loadings)
        scale = xp.maximum(xp.sqrt(own_variance), 1 / STEP_SLOPE)
        return normal_threshold(backend, integrals) / scale, loadings / scale

    def _conditional(
        self, backend: Backend, integrals: Array, rows: int | None = None
    ) -> tuple[Array, Array]:
        """Return the `_terms` in full, with at least `rows` rows: by default, all of the chunk."""
        offsets, slopes = self._terms(backend, integrals)
        rows = max(rows or chunk_rows(self), offsets.shape[0])
        full = backend.empty((2, rows, integrals.shape[1], self.size))
        full[0, ...], full[1, ...] = offsets, slopes
        return full[0, ...], full[1, ...]

    def _sum_law(
        self, backend: Backend, times: np.ndarray, grid: Lattice | None, levels: int, *, trims: bool
    ) -> tuple[Array, Array]:
        """Return the law (rows or 1, times, levels) of the loss on `grid`, or else of the count.

        One that `trims` is for prices, which need no probability far below the tolerance.
        """
        xp, names, tolerance = backend.xp, self.size, self._rule_tolerance(grid)
        trimmed = _TRIMMED_SHARE * tolerance * trims
        widening = names + (names if grid is None else float(grid.points.max(initial=1)))

        def law_at(times: np.ndarray) -> Array:
            integrals = self.hazards._integrals(backend, times)
            terms = self._conditional(backend, integrals, 1 if grid is None else len(grid.sizes))
            offsets, slopes = [xp.reshape(term, (-1, names)) for term in terms]
            sizes = by_case(backend, grid, terms[0].shape)
            rule = FactorRule(backend, offsets, slopes, tolerance)
            negligible = max(trimmed / (rule.count * widening), BELOW_ROUNDING)

            def task(backend: Backend, cases: slice) -> list[Array]:
                pool = [None if a is None else a[cases, :] for a in (offsets, slopes, sizes)]
                return [factor_recursion(backend, *pool, *rule.of(cases), levels, negligible)]

            # The bytes also stand for the work, by which threads are given out.
            laws = max(12, rule.count * min(names, 512) // 1024)
            case_bytes = 8 * (12 * rule.count + 4 * names + laws * levels)
            law = map_chunks(backend, task, offsets.shape[0], [(levels,)], case_bytes)[0]
            return xp.reshape(law, (-1, times.size, levels))

        # One row alone may have too many times and names for the memory budget.
        block = max(1, backend.memory // (chunk_rows(self) * self._count_bytes(backend, 1, 0)))
        laws = [law_at(times[start : start + block]) for start in range(0, times.size, block)]
        law = xp.concat(laws, axis=1) if laws[1:] else laws[0]
        return law, backend.full(law.shape[:2], rule_error(tolerance, names) + trimmed)

    def _rule_tolerance(self, grid: Lattice | None) -> float:
        """On a rounded lattice, the tolerance is left to the rounding, and the mean stays exact."""
        if self.tolerance <= _USUAL_TOLERANCE or (grid or self._lattice()).exact.all():
            return self.tolerance
        return _USUAL_TOLERANCE

    def _count_law(self, backend: Backend, times: np.ndarray, levels: int) -> tuple[Array, Array]:
        self._require_names("counts no defaults")
        return self._sum_law(backend, times, None, levels, trims=False)

    def _require_names(self, otherwise: str) -> None:
        if self.method == "large-pool":
            raise InputError(f'the large-pool limit {otherwise}; use method = "recursion"')

    def _count_bytes(self, backend: Backend, times: int, levels: int) -> int:
        return 8 * times * (24 * self.size + 3 * levels)

    def _row_bytes(self, backend: Backend, times: int, cap: float) -> int:
        levels = 0 if self.method == "large-pool" else self.size + 1
        if levels and not self._lose_alike():
            levels = levels_up_to(self._lattice(), cap)
        return self._count_bytes(backend, times, 3 * levels)

    def _capped_loss(self, backend: Backend, times: np.ndarray, cap: float) -> Distribution:
        if self.method == "large-pool":
            return large_pool(backend, *self._limit_terms(backend, times))
        if self._lose_alike():
            law, error = self._sum_law(
                backend, times, None, self._levels_up_to(backend, cap), trims=True
            )
            return lattice(backend, law, (1.0 - self.recovery[:, :1]) / self.size, error)
        grid = self._lattice()
        levels = levels_up_to(grid, cap)
        law, error = self._sum_law(backend, times, grid, levels, trims=True)
        found = lattice(backend, law, backend.asarray(grid.step[:, None]), error)
        if grid.exact.all():
            return found
        noise = backend.asarray(noise_in_steps(grid, levels))
        return rounded(found, noise[:, None, :], misplaced(backend, law, noise), self.tolerance)

    def _lose_alike(self) -> bool:
        """Return whether all names of each row have one recovery and one notional."""
        return all(a is None or _are_alike(a) for a in (self.recovery, self.notionals))

    def _common_recovery(self) -> Array:
        if not self._lose_alike():
            raise InputError("the names' recoveries or notionals differ, so their losses do")
        return self.recovery[:, 0]

    def _pool_means(self, backend: Backend, times: np.ndarray) -> tuple[Array, Array, Array]:
        xp = backend.xp
        defaulted = -xp.expm1(-self.hazards._integrals(backend, times))
        amounts = self._losses(backend), self._shares(backend)
        loss, notional = (xp.sum(defaulted * amount[:, None, :], axis=2) for amount in amounts)
        return loss, notional, backend.full(tuple(loss.shape), 1e-15)

    @classmethod
    def _example(cls, scale: Any = 1.0) -> Self:
        hazards: Any = np.multiply.outer(scale, np.linspace(0.002, 0.02, 25))
        return cls(hazards=hazards, correlation=0.3)


def _are_alike(amounts: Array) -> bool:
    if amounts.shape[-1] == 1:
        return True
    found = to_numpy(amounts)
    return not np.count_nonzero(found != found[..., :1])


def by_case(backend: Backend, grid: Lattice | None, shape: Shape) -> Array | None:
    """Return the names' sizes for each row and time of `shape`, or None if all are 1."""
    if grid is None or (grid.sizes == 1).all():
        return None
    xp, sizes = backend.xp, backend.asarray(grid.sizes[:, None, :])
    return xp.reshape(xp.broadcast_to(sizes, shape), (-1, shape[2]))


def levels_up_to(grid: Lattice, cap: float) -> int:
    """Return how many points to tell apart: all that are clear of `cap` may be lumped together."""
    # Rounded names leave the lump far enough away that it is not mistaken for mass at `cap`.
    clearance = np.where(grid.exact, 0, 4 * math.sqrt(grid.sizes.shape[1]))
    reaching = np.ceil(cap / np.maximum(grid.step, 1e-100) + clearance) + 1
    return int(np.minimum(grid.points, reaching).max(initial=1))
