"""The payments of a recovery process up to a horizon, as the claims of one compound Poisson law.

A payment X at time u pays off the share ``X exp(-rate u) / debt``. The expected number of shares
above x is the integral over u of ``intensity(u) P(X > x debt exp(rate u))``.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from gpuloss.laws.intensity import Intensity
from gpuloss.laws.severity import Atoms, Severity
from gpuloss.lookup import count_up_to, look_up, sums_before
from gpuloss.numerics.discretisation import lattice_tails
from gpuloss.numerics.panels import antiderivative_map, gauss_rule, subdivided
from gpuloss_backends.backend import Array, Backend, to_numpy

_GAUSS_ORDER = 10
_CLOCK_PANELS = 256
_ELEMENTS_AT_ONCE = 2**20
_MOST_ATOMS_AT_ONCE = 32
# Few enough for a CPU's cache; a GPU wants few launches instead.
_NODE_POINTS_ON_CPU, _NODE_POINTS_ON_DEVICE = 2**15, 2**22


class Payments(NamedTuple):
    """The parameters of flat rows, and the times (horizons,) up to which payments count.

    With `pieces`, there is one horizon, and the intensity is held at the left end of each piece.
    """

    backend: Backend
    rows: int
    debt: Array
    rate: Array
    intensity: Intensity
    payment: Severity
    horizons: np.ndarray
    pieces: int | None

    def passing(self, discretisation: str, cells: int, nodes: int) -> tuple[Array, Array]:
        """Return the expected numbers of payments that pass each of 0, 1 / cells, ..., 1.

        The first, (rows, horizons, cells + 1), counts all. The second counts those that are atoms
        of their share's law, which takes an atom of the payment and a rate of zero.
        """
        backend, xp = self.backend, self.backend.xp
        step = backend.full((1,), 1.0 / cells)
        tails = functools.partial(lattice_tails, backend, discretisation, step, cells + 1)
        smooth = discrete = backend.full((self.rows, self.horizons.size, cells + 1), 0.0)
        if (law := self.payment._continuous(backend)) is not None:
            smooth = self._continuous(law, tails, nodes, cells)
        if (atoms := self.payment._atoms(backend)) is not None:
            knots, times, expected = self._panels(_CLOCK_PANELS)
            discounted = expected * xp.exp(-self.rate[:, None, None] * backend.asarray(times))
            clocks = [_Clock.of(backend, terms) for terms in (expected, discounted)]
            shares = (
                _AtomShares(self, atoms, knots[: last + 1], *clocks)
                for last in knots.searchsorted(self.horizons).tolist()
            )
            discrete = xp.stack([tails(own.above, own.areas) for own in shares], axis=1)
        return smooth + discrete, xp.where((self.rate == 0.0)[:, None, None], discrete, 0.0)

    def _latest(self) -> float:
        return float(self.horizons.max()) or 1e-9

    def _panels(self, least: int) -> tuple[np.ndarray, np.ndarray, Array]:
        """Return knots, Gauss nodes (panels, order), and the expected payments at each node."""
        backend, latest, pieces = self.backend, self._latest(), self.pieces
        own = np.linspace(0, latest, pieces + 1) if pieces else self.intensity._breaks(latest)
        knots = np.unique(np.concatenate([[0.0, latest], own[own < latest], self.horizons]))
        knots = subdivided(knots, latest / least)
        nodes, weights = gauss_rule(knots, _GAUSS_ORDER)
        times = np.floor(nodes * (pieces / latest)) * (latest / pieces) if pieces else nodes
        rates = self.intensity._at(backend, backend.asarray(times.reshape(1, -1)))
        expected = backend.xp.reshape(rates, (-1, *nodes.shape)) * backend.asarray(weights)
        return knots, nodes, expected

    def _continuous(
        self, law: Severity, tails: Callable[..., Array], nodes: int, cells: int
    ) -> Array:
        """Interpolate the smooth effect of discounting in time, and weigh it by the intensity."""
        backend, xp, latest = self.backend, self.backend.xp, self._latest()
        knots, times, expected = self._panels(nodes)
        places = chebyshev.chebpts1(nodes)
        to_weights = backend.asarray(np.linalg.inv(chebyshev.chebvander(places, nodes - 1)))
        basis = backend.asarray(chebyshev.chebvander(2 * times / latest - 1, nodes - 1))
        by_panel = (expected[:, :, None, :] @ basis)[:, :, 0, :]
        ends = backend.indices(knots.searchsorted(self.horizons))
        weights = xp.take(sums_before(backend, by_panel), ends, axis=1) @ to_weights

        moments = backend.asarray(latest * (1 + places) / 2)
        every_owed = (self.debt[:, None] * xp.exp(self.rate[:, None] * moments))[:, :, None]

        def weighted(part: slice) -> Array:
            """Take several nodes at once: side by side for the law, as rows for the lattice."""
            owed = every_owed[:, part, :]

            def amounts(x: Array) -> Array:
                return xp.reshape(x * owed, (owed.shape[0], -1))

            def sf(x: Array) -> Array:
                return xp.reshape(law._sf(backend, amounts(x)), (-1, x.shape[1]))

            def areas(x: Array) -> Array:
                # Each node ends in a stretch that leads to no point of its own, and is dropped.
                edges = amounts(x)
                found = law._areas(backend, xp.concat([edges, edges[:, -1:]], axis=1))
                found = xp.reshape(found, (-1, owed.shape[1], x.shape[1]))[:, :, :-1] / owed
                return xp.reshape(found, (-1, x.shape[1] - 1))

            return weights[:, :, part] @ xp.reshape(
                tails(sf, areas), (-1, owed.shape[1], cells + 1)
            )

        most = _NODE_POINTS_ON_CPU if backend.form == "compiled" else _NODE_POINTS_ON_DEVICE
        size = max(1, most // (self.rows * cells))
        return sum(weighted(slice(i, min(i + size, nodes))) for i in range(0, nodes, size))


class _Clock(NamedTuple):
    """The integral of a rate from time 0: its `totals` at the knots, and polynomials between."""

    totals: Array  # (rows or 1, knots)
    series: Array  # (rows or 1, panels, powers)

    @classmethod
    def of(cls, backend: Backend, terms: Array) -> "_Clock":
        """Make a clock from the terms (rows or 1, panels, order) of a Gauss rule."""
        series = terms @ backend.asarray(antiderivative_map(_GAUSS_ORDER))
        return cls(sums_before(backend, backend.xp.sum(terms, axis=2)), series)

    def read(self, backend: Backend, panel: Array, place: Array) -> Array:
        """Return the integral up to a `place`, from -1 to 1, within each `panel`."""
        value = look_up(backend, self.series[:, :, -1], panel)
        for power in reversed(range(self.series.shape[2] - 1)):
            value = value * place + look_up(backend, self.series[:, :, power], panel)
        return value + look_up(backend, self.totals, panel)


class _AtomShares(NamedTuple):
    """The shares that payments of fixed sizes pay off, up to the last of `knots`.

    Such a share passes any x at one moment, so all follows from two clocks read at that moment:
    the expected number of payments so far, `plain` and `discounted`.
    """

    payments: Payments
    atoms: Atoms
    knots: np.ndarray
    plain: _Clock
    discounted: _Clock

    def above(self, x: Array) -> Array:
        """Return the expected number of shares above each x of one increasing row."""
        return self._total(x, limited=False)

    def areas(self, x: Array) -> Array:
        """Return the integrals of `above` between neighbouring x."""
        limited = self._total(x, limited=True)
        return limited[:, 1:] - limited[:, :-1]

    def _end(self, clock: _Clock) -> Array:
        return clock.totals[:, self.knots.size - 1 : self.knots.size]

    def _total(self, x: Array, limited: bool) -> Array:
        """Return `above`, or with `limited` the expected sum of the shares, each capped at x."""
        backend, rows, debt, rate = self.payments[:4]
        xp, points = backend.xp, x.shape[1]
        total = backend.full((rows, points), 0.0)
        if self.knots.size == 1:
            return total
        every_share, grid = self.atoms.values / debt[:, None], to_numpy(x)[0]
        on_host, factors = to_numpy(every_share), np.exp(-to_numpy(rate) * self.knots[-1])
        lowest, highest = on_host * factors.min(initial=1.0), on_host * factors.max(initial=1.0)
        size = max(1, min(_MOST_ATOMS_AT_ONCE, _ELEMENTS_AT_ONCE // points))
        for first in range(0, on_host.shape[1], size):
            part = slice(first, min(first + size, on_host.shape[1]))
            shares, masses = every_share[:, part], self.atoms.masses[:, part]
            # Outside this band, these shares are above x at all times, or never.
            low = int(grid.searchsorted(lowest[:, part].min()))
            high = int(grid.searchsorted(highest[:, part].max()))
            always = xp.sum(masses, axis=1, keepdims=True) * self._end(self.plain)
            total[:, :low] += always * x[:, :low] if limited else always
            if limited and high < points:
                total[:, high:] += xp.vecdot(masses, shares)[:, None] * self._end(self.discounted)
            if low < high:
                found = self._in_band(shares[:, :, None], x[:, None, low:high], limited)
                total[:, low:high] += xp.sum(masses[:, :, None] * found, axis=1)
        return total

    def _in_band(self, shares: Array, x: Array, limited: bool) -> Array:
        backend, rate = self.payments.backend, self.payments.rate[:, None]
        xp, knots = backend.xp, backend.asarray(self.knots[None])
        ratio = xp.log(shares + 1e-300) - xp.log(x + 1e-290)
        moment = xp.reshape(ratio, (ratio.shape[0], -1)) / xp.where(rate == 0.0, 1e-100, rate)
        moment = xp.minimum(xp.maximum(moment, 0.0), float(self.knots[-1]))
        panel = count_up_to(backend, knots[:, :-1], moment) - 1
        before, after = (look_up(backend, knots, i) for i in (panel, panel + 1))
        place = 2.0 * (moment - before) / (after - before) - 1.0

        def read(clock: _Clock, early: Array) -> Array:
            value = clock.read(backend, panel, place)
            value = xp.where(early, value, self._end(clock) - value)
            return xp.reshape(value, (value.shape[0], -1, x.shape[2]))

        above = read(self.plain, rate >= 0.0)
        return above * x + shares * read(self.discounted, rate < 0.0) if limited else above
