"""Frozen laws of `scipy.stats` as severities.

A law is evaluated on the host once, into a table or into piecewise polynomials, which every
backend can then use.
"""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from gpuloss.domains import Domain, Real, not_allowed, refusal
from gpuloss.laws.discrete import SeverityTable
from gpuloss.laws.severity import AMOUNT, HUGE, Severity
from gpuloss.lookup import count_up_to, look_up
from gpuloss.numerics.panels import evaluate, fit_panels
from gpuloss.values import declare
from gpuloss_backends.backend import Array, Backend

# Noise to allow in a law's survival function, each tried with up to so many panels.
_ATTEMPTS = (1e-33, 1000), (2e-15, 1000), (1e-12, 20_000), (1e-9, 20_000)
_MOST_VALUES = 2**22
_THINNEST_TAIL = 1e-30
_TABLE_SIZE = 2**15
_REFINEMENTS = 4
_VECTOR = Real(-math.inf, math.inf, axes=1, batched=False)


def _times_t(terms: int) -> np.ndarray:
    """Return the matrix (terms, terms + 1) that multiplies a Chebyshev series by its variable."""
    matrix = (np.eye(terms, terms + 1, 1) + np.eye(terms, terms + 1, -1)) / 2
    matrix[0, 1] = 1.0
    return matrix


class Tabulated(Severity):
    """A continuous law whose survival function is a Chebyshev series on each of some panels."""

    breaks: Array = declare(_VECTOR)
    series: Array = declare(Real(-math.inf, math.inf, axes=2, batched=False))
    moments: Array = declare(_VECTOR)

    def _sf(self, backend: Backend, x: Array) -> Array:
        xp = backend.xp
        inside = xp.minimum(xp.maximum(evaluate(backend, self.breaks, self.series, x), 0.0), 1.0)
        return xp.where(x < float(self.breaks[-1]), inside, 0.0)

    def _split_moment(self, backend: Backend, x: Array, order: int) -> tuple[Array, Array]:
        half = np.diff(self.breaks)[:, None] / 2
        series = np.pad(self.series, ((0, 0), (0, order - 1)))
        if order == 2:  # times 2 x, where x = middle + half * t
            times_t = _times_t(self.series.shape[1])
            series = 2 * ((self.breaks[:-1, None] + half) * series + half * (self.series @ times_t))
        heads = half * chebyshev.chebint(series, lbnd=-1, axis=1)
        panels = heads.sum(axis=1)
        # What the panels miss of a heavy tail is known from the law's own moment.
        missed = float(self.moments[order - 1] - panels.sum())
        missed = missed if missed > 1e-9 * panels.sum() else 0.0
        tails = -heads
        tails[:, 0] += panels[::-1].cumsum()[::-1]
        heads[1:, 0] += panels.cumsum()[:-1]
        head, tail = (evaluate(backend, self.breaks, part, x) for part in (heads, tails))
        return head, backend.xp.maximum(tail, 0.0) + missed

    def _draw(self, backend: Backend, uniform: Array) -> Array:
        xp = backend.xp
        # A fine table brackets each draw, and Anderson and Björck's false position refines it.
        parts = min(256, max(16, _TABLE_SIZE // self.series.shape[0]))
        places = np.arange(parts) / parts
        knots = self.breaks[:-1, None] + np.diff(self.breaks)[:, None] * places
        levels = self.series @ chebyshev.chebvander(2 * places - 1, self.series.shape[1] - 1).T
        levels = np.minimum.accumulate(np.concatenate([[1.0], levels.ravel()[1:], [0.0]]))
        points, falling = map(backend.asarray, ([np.append(knots, self.breaks[-1])], [levels]))
        after = count_up_to(backend, -falling[:, :-1], -uniform)
        low, high = (look_up(backend, points, i) for i in (after - 1, after))
        over, under = (look_up(backend, falling, i) - uniform for i in (after - 1, after))
        for _ in range(_REFINEMENTS):
            trial = low + (high - low) * (over / (over - under))
            miss = self._sf(backend, trial) - uniform
            short = miss >= 0.0
            scale = xp.maximum(1.0 - miss / xp.where(short, over + 1e-300, under), 0.1)
            low, over = xp.where(short, trial, low), xp.where(short, miss, scale * over)
            high, under = xp.where(short, high, trial), xp.where(short, scale * under, miss)
        return low + (high - low) * (over / (over - under))


@dataclass(frozen=True)
class _AnySeverity(Domain):
    def check(self, name: str, value: Any) -> Severity:
        if isinstance(value, Severity):
            return value
        if getattr(value, "numargs", None) == 0:  # such as a histogram, with nothing to freeze
            value = value.freeze()
        if not all(hasattr(value, method) for method in ("sf", "support", "dist")):
            allowed = "a severity, such as Lognormal(mu=0, sigma=2), or a frozen scipy.stats law"
            raise refusal(name, value, allowed)
        low, high = value.support()
        if np.ndim(low) or not 0 <= low <= AMOUNT.high:
            reason = "it must be one valid law that takes no negative value"
            raise not_allowed(f"the support of {name}", np.array([low, high]).tolist(), reason)
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about tails far beyond any that count
            law = _table(value, low) if hasattr(value.dist, "pmf") else _tabulated(value, low, high)
        if law is None:
            reason = "its survival function is too irregular or too long-tailed to tabulate"
            raise not_allowed(name, value.dist.name, reason)
        return law


SEVERITY = _AnySeverity()


def _table(law: Any, low: float) -> Severity | None:
    if hasattr(law.dist, "xk"):
        return SeverityTable(law.dist.xk - law.dist.xk.min() + low, law.dist.pk)
    size = 64
    while not law.sf(low + size - 1) < 1e-15:
        if (size := 2 * size) > _MOST_VALUES:
            return None
    values = low + np.arange(size)
    masses = law.pmf(values)
    values, masses = values[masses > 0], masses[masses > 0]
    if not abs(masses.sum() - 1) < 1e-6:
        return None
    masses = masses / masses.sum()  # SciPy's terms lose digits at large parameters
    # A power tail holds part of the variance far beyond its last probability that counts.
    missed = law.var() + law.mean() ** 2 - masses @ values**2.0
    if law.pmf(2 * values[-1] - low) > 1e-27 and missed > 1e-9 * (masses @ values**2.0):
        values = np.append(values, min(np.ceil(np.sqrt(missed / 1e-16)), AMOUNT.high))
        masses = np.append(masses, 1e-16)
    return SeverityTable(values, masses)


def _tabulated(law: Any, low: float, high: float) -> Severity | None:
    # Panels double away from the lower end, so a power of x at either end needs few halvings.
    median = float(law.median())
    ladder = low + (median - low) * 2.0 ** np.arange(-200, 300)
    ladder = np.unique(np.minimum(ladder[ladder < 1e120], high))
    if ladder.size == 0:
        return None
    above = law.sf(ladder)
    first = max(0, int(np.argmin(np.append(above > 1 - 1e-16, False))) - 1)
    # Some laws compute 1 - cdf, which ends in noise that no longer falls.
    ended = ~(above > _THINNEST_TAIL) | ((above < 1e-13) & (np.diff(above, prepend=2.0) >= 0))
    last = int(np.argmax(np.append(ended, True)))
    breaks = np.unique([0.0, low, *ladder[first : last + 1]])
    for noise, most in _ATTEMPTS:

        def allowed(sizes: np.ndarray, widths: np.ndarray, noise: float = noise) -> np.ndarray:
            return np.where(widths < 1e-60 * (median - low), np.inf, 1e-13 * sizes + noise)

        if fitted := fit_panels(lambda x: np.nan_to_num(law.sf(x)), breaks, allowed, most):
            moments = _moments(law, ladder[: last + 1], above[: last + 1], median)
            return Tabulated(breaks=fitted[0], series=fitted[1], moments=moments)
    return None


def _moments(law: Any, ladder: np.ndarray, above: np.ndarray, median: float) -> list[float]:
    """Return the first two moments, `HUGE` if infinite, or 0 if the panels hold all of one."""
    # Some of SciPy's formulas give a finite number where a power tail has no moment.
    clear = above > 1e-10
    powers = -np.diff(np.log(above[clear])) / np.diff(np.log(ladder[clear]))
    is_power = powers.size > 4 and abs(powers[-1] / powers[-4] - 1) < 1e-3
    moments = []
    for order in 1, 2:
        if ladder[-1] >= law.support()[1] or ladder[-1] < 1e6 ** (1 / order) * median:
            moments.append(0.0)
        elif is_power and powers[-1] < order + 1e-6:
            moments.append(HUGE)
        else:
            moment = float(law.mean() if order == 1 else law.var() + law.mean() ** 2)
            moments.append(moment if 0 <= moment < HUGE else HUGE)
    return moments
