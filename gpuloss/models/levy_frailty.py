"""The Lévy-frailty model of Cecchetti and Nappo (2012)."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np

from gpuloss.batch import map_batch
from gpuloss.distribution import Distribution, LatticeDistribution, check_accuracy, lattice
from gpuloss.domains import FRACTION, MAX_YEARS, SEED, Choice, Real, Whole, refusal, require
from gpuloss.models.dates import YEARS, checked_times, printed_by_time
from gpuloss.models.levy import limit, risk, simulation
from gpuloss.models.levy.classes import FrailtyClasses
from gpuloss.models.levy.risk import SystemicRisk
from gpuloss.values import declare
from gpuloss_backends.backend import Array, Backend, Shape
from gpuloss_backends.errors import InputError
from gpuloss_backends.selector import current_backend

_ONE_TIME = replace(YEARS, batched=False)
_PATHS = Whole(1, 10**10)
_MOST_ENTRIES = 10**7
_SAME_CLOCK = 1e-13


class LevyFrailty(FrailtyClasses):
    """Classes of names whose defaults are joined by the jumps of one Lévy subordinator Λ.

    A name of class j, with the cumulative hazard h and the loading a, defaults when
    ``a * Λ(h(t)) + b * h(t)`` passes its own unit exponential. The constant b is such that it
    survives with the probability ``exp(-h(t))``, whatever the other parameters.

    Parameters
    ----------
    names : int or sequence of int
        The size of each class; at most 10,000 in all.
    hazards : tuple
        For each class a flat rate per year, an array of shape ``batch``, or a curve. One array or
        batched curve of shape ``batch + (classes,)`` also serves, and so does one for all classes.
    loadings : array_like, shape ``batch + (classes,)``, default 1
        From 0, for a class of independent names, to 1,000.
    subordinator : {"inverse-gaussian", "gamma", "compound-poisson"}, default "inverse-gaussian"
    eta : float or array_like, shape ``batch``
        From 1e-6 to 1e6. The higher it is, the smaller the jumps.
    beta : float or array_like, shape ``batch``
        How often they come: from 0 to `highest_beta`, at which b is 0 for the highest loading.
    recovery : float or array_like, shape ``batch``, default 0.4
        The fraction of a name's notional that its default leaves.
    method : {"exact", "large-portfolio"}, default "exact"
        The second replaces the loss by its mean given Λ, in `loss` and in tranche prices, for at
        most four classes. See `large_portfolio_bound`.
    tolerance : float, default 1e-10
        The largest absolute error to accept in a probability.
    """

    method: str = declare(Choice(("exact", "large-portfolio")), default="exact")

    def _check(self) -> None:
        super()._check()
        if self.method != "exact" and len(self.names) > limit.MAX_CLASSES:
            allowed = f'at most {limit.MAX_CLASSES} for this method; "exact" takes any number'
            raise refusal("the number of classes", len(self.names), allowed)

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
            Of shape ``batch + times``. By the exact method, a `LatticeDistribution`.
        """
        return super().loss(times) if self.method == "exact" else limit.loss(self, times)

    def large_portfolio_bound(self, times: Any) -> Array:
        """Return the root-mean-square distance between the loss and its large-portfolio form.

        It bounds the approximation's error in every stop-loss, and in the expected loss of every
        tranche, as fractions of the pool's notional. Its shape is ``batch + times``.
        """
        dates = checked_times(times)
        return self._at_points(limit.distance, dates.shape, [()], dates.ravel())[0]

    @printed_by_time
    def defaults_given(self, times: Any, *, seen_at: float, defaults: Any) -> LatticeDistribution:
        """Return the distribution of the number of defaults, given those seen at an earlier time.

        Parameters
        ----------
        times : float or array_like
            Years from now, from `seen_at` on.
        seen_at : float
            Years from now. With several classes, their cumulative hazards must be equal then;
            `subpool` gives any one class alone.
        defaults : int or sequence of int
            The number in each class by `seen_at`.

        Returns
        -------
        LatticeDistribution
            Of shape ``batch + times``. It counts the defaults already seen.
        """
        backend, dates = current_backend(), checked_times(times)
        start = np.array([_ONE_TIME.check("seen_at", seen_at)])
        require("times", dates, dates >= start[0], f"at least seen_at = {start[0]:g}")
        seen = np.atleast_1d(np.array(defaults, dtype=object))
        if seen.shape != (len(self.names),):
            raise refusal("defaults", defaults, f"{len(self.names)} numbers, one for each class")
        left = [
            size - Whole(0, size).check(f"defaults[{j}]", seen[j])
            for j, size in enumerate(self.names)
        ]

        def law(backend: Backend, rows: Self, times: np.ndarray) -> tuple[Array, Array]:
            xp, earlier = backend.xp, rows._clocks(backend, start)
            if bool(xp.any(xp.abs(earlier - earlier[..., :1]) > _SAME_CLOCK * earlier)):
                raise InputError(
                    f"the classes' cumulative hazards differ at seen_at = {start[0]:g}, so the "
                    "defaults of one foretell those of another; take one class, with subpool(j)"
                )
            clocks = xp.maximum(rows._clocks(backend, times) - earlier, 0.0)
            further, error = rows._law_at(backend, clocks, left, sum(left) + 1)
            below = backend.full((*error.shape, self.size - sum(left)), 0.0)
            return xp.concat([below, further], axis=2), error

        levels = self.size + 1
        probabilities, error = self._over_times(
            backend, law, dates, (levels,), lambda times: self._count_bytes(backend, times, levels)
        )
        with backend.activate():
            return lattice(backend, probabilities, backend.asarray(1.0), error)

    @printed_by_time
    def loss_given(self, times: Any, *, seen_at: float, defaults: Any) -> LatticeDistribution:
        """Return `defaults_given` as a loss: a fraction of the original pool's notional."""
        counts = self.defaults_given(times, seen_at=seen_at, defaults=defaults)
        step = (1.0 - np.asarray(self.recovery)) / self.size
        step = step.reshape(step.shape + (1,) * np.ndim(times)) if step.ndim else step
        with (backend := current_backend()).activate():
            return lattice(backend, counts.probabilities, backend.asarray(step), counts.error)

    def joint_survival(self, times: Any) -> Array:
        """Return the probability that every name outlives a time of its own.

        Parameters
        ----------
        times : array_like, shape ``points + (names,)`` or ``points + (classes,)``
            Years, for each name or for all the names of each class. A time of 0 leaves a name out.

        Returns
        -------
        array, shape ``batch + points``
        """
        values, classes, counts = self._by_name("times", YEARS, times)

        def clocks(backend: Backend, rows: Self) -> Array:
            blocks = np.split(values, 1 + np.flatnonzero(np.diff(classes)), axis=-1)
            found = [
                curve._integral(backend, backend.asarray(block.reshape(1, -1)))
                for curve, block in zip(rows.hazards, blocks, strict=True)
            ]
            xp, count, points = backend.xp, max(f.shape[0] for f in found), values[..., 0].size
            found = [xp.broadcast_to(f, (count, f.shape[1])) for f in found]
            return xp.concat([xp.reshape(f, (count, points, -1)) for f in found], axis=2)

        return self._all_outlive(clocks, values.shape, classes, counts)

    def survival_copula(self, u: Any) -> Array:
        """Return the joint survival probability at which the names' own are `u`.

        Parameters
        ----------
        u : array_like, shape ``points + (names,)`` or ``points + (classes,)``
            From 0 to 1. A value of 1 leaves a name out.

        Returns
        -------
        array, shape ``batch + points``
        """
        values, classes, counts = self._by_name("u", FRACTION, u)
        clocks = np.where(values > 0, -np.log(np.maximum(values, 5e-324)), 1e4)
        clocks = clocks.reshape(1, -1, classes.size)
        return self._all_outlive(lambda b, _: b.asarray(clocks), values.shape, classes, counts)

    def default_correlation(self, times: Any) -> Array:
        """Return the correlation between the default indicators of two different names.

        The shape is ``batch + times + (classes, classes)``. A lone name's diagonal is 1.
        """
        dates, square = _positive_times("times", times), (len(self.names),) * 2
        return self._at_points(risk.correlation, dates.shape, [square], dates.ravel())[0]

    def systemic_risk(self, time: Any, later: Any = None) -> SystemicRisk:
        """Return the measures of distress by `later`, given distress by `time`.

        Parameters
        ----------
        time : float or array_like
            Years from now, above 0.
        later : float or array_like, optional
            At least `time`, with which it broadcasts to the shape ``times``. By default `time`.

        Returns
        -------
        SystemicRisk
        """
        first = _positive_times("time", time)
        second = first if later is None else _positive_times("later", later)
        try:
            first, second = np.broadcast_arrays(first, second)
        except ValueError:
            raise refusal("later", later, f"of a shape that fits time's, {first.shape}") from None
        require("later", second, second >= first, "at least time")
        square = (len(self.names),) * 2
        shapes = [square, square, square, (), square[:1], (), ()]
        dates = checked_times(first).ravel(), second.ravel()
        found = SystemicRisk(*self._at_points(risk.measures, first.shape, shapes, *dates))
        check_accuracy(current_backend(), found.error, self.tolerance)
        return found

    def default_times(self, horizon: float = MAX_YEARS, *, paths: int, seed: int = 0) -> Array:
        """Simulate the default time of every name, exactly.

        Parameters
        ----------
        horizon : float, default 1000
            Years. Later defaults are given as infinity; the work grows with the number before it.
        paths : int
        seed : int, default 0
            A path is the same on every backend, whatever the number of paths.

        Returns
        -------
        array, shape ``batch + (paths, names)``
            Years, class after class. Names that one shock kills on one hazard curve have the very
            same time.
        """
        horizon = _ONE_TIME.check("horizon", horizon)
        paths, seed = _PATHS.check("paths", paths), SEED.check("seed", seed)

        def task(backend: Backend, rows: Self) -> list[Array]:
            return [simulation.default_times(backend, rows, horizon, paths, seed)]

        row_bytes = paths * self.size * simulation.BYTES_PER_NAME
        return map_batch(current_backend(), task, [self], [(paths, self.size)], row_bytes)[0]

    def _by_name(self, name: str, domain: Real, given: Any) -> tuple[np.ndarray, ...]:
        """Return checked values, with the class and the number of names of each last entry."""
        values, classes = replace(domain, axes=1).check(name, given), np.arange(len(self.names))
        if not values.size:
            raise refusal(name, given, "an array that is not empty")
        if values.shape[-1] == classes.size:
            return values, classes, np.array(self.names)
        if values.shape[-1] != self.size:
            allowed = f"{self.size}, one for each name, or {classes.size}, one for each class"
            raise refusal(f"the length of {name}", values.shape[-1], allowed)
        return values, np.repeat(classes, self.names), np.ones(self.size)

    def _all_outlive(
        self,
        clocks: Callable[[Backend, Self], Array],
        shape: Shape,
        classes: np.ndarray,
        counts: np.ndarray,
    ) -> Array:
        def task(backend: Backend, rows: Self) -> list[Array]:
            xp, index = backend.xp, backend.indices(classes)
            sums = (
                (backend.asarray(counts) * xp.take(part, index, axis=1))[:, None, :]
                for part in (rows.loadings, rows._own_shares(backend))
            )
            found = xp.exp(rows._log_survival(backend, clocks(backend, rows), *sums))
            return [xp.reshape(found, (found.shape[0], *shape[:-1]))]

        row_bytes = 128 * math.prod(shape)
        return map_batch(current_backend(), task, [self], [shape[:-1]], row_bytes)[0]

    def _at_points(
        self, formula: Callable[..., Any], times: Shape, shapes: list[Shape], *dates: np.ndarray
    ) -> list[Array]:
        """Run a flat `formula` whose results have the axes (rows, times), and then `shapes`."""
        backend, whole = current_backend(), [times + shape for shape in shapes]

        def task(backend: Backend, rows: Self) -> list[Array]:
            found = formula(backend, rows, *dates)
            parts = zip(found if isinstance(found, list) else [found], whole, strict=True)
            return [backend.xp.reshape(part, (part.shape[0], *shape)) for part, shape in parts]

        count = dates[0].size
        if (entries := count * max(map(math.prod, shapes))) > _MOST_ENTRIES:
            raise refusal("times × classes²", entries, f"at most {_MOST_ENTRIES:,}")
        row_bytes = 200 * entries + self._count_bytes(backend, count, 1)
        return map_batch(backend, task, [self], whole, row_bytes)

    def _capped_loss(self, backend: Backend, times: np.ndarray, cap: float) -> Distribution:
        if self.method == "exact":
            return super()._capped_loss(backend, times, cap)
        return limit.flat_loss(backend, self, times)

    @classmethod
    def _example(cls, scale: Any = 1.0) -> Self:
        hazards = np.multiply(scale, 0.004), 0.006
        return cls(names=(25, 100), hazards=hazards, loadings=(1, 0.8), eta=1.2, beta=1.0)


def _positive_times(name: str, times: Any) -> np.ndarray:
    return checked_times(replace(YEARS, open_low=True).check(name, times))
