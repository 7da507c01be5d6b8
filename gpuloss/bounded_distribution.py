"""Distributions between 0 and a maximum, with atoms."""

import math

from gpuloss.distribution import ON_LATTICE, Distribution
from gpuloss.domains import Real
from gpuloss.lookup import count_up_to, look_up, sums_before, sums_from
from gpuloss.values import declare, trusted
from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.errors import warn

# A probability that may be off by less than this, or than ten times `error`, draws no warning.
_NOTICEABLE = 1e-6


class BoundedDistribution(Distribution):
    """Distributions from 0 to `maximum`, with atoms on a fine lattice and a density between.

    Attributes
    ----------
    maximum : array, broadcasting to ``shape``
    mass_at_zero, mass_at_maximum : array, shape ``shape``
    """

    maximum: Array = declare(Real(0.0, math.inf))
    # In turn the atom on a point, and the mass that is spread evenly up to the next.
    _masses: Array = declare(Real(0.0, 1.0, axes=1))

    @property
    def mass_at_zero(self) -> Array:
        """The probability of exactly 0."""
        return self._masses[..., 0]

    @property
    def mass_at_maximum(self) -> Array:
        """The probability of exactly `maximum`."""
        return self._masses[..., -1]

    def _row_bytes(self, points: int) -> int:
        return 8 * (6 * self._masses.shape[-1] + 12 * points)

    def _cells(self) -> int:
        return self._masses.shape[-1] // 2

    def _centres(self) -> Array:
        return self._backend.arange(0, self._masses.shape[-1]) / (2.0 * self._cells())

    def _locate(self, x: Array) -> tuple[Array, Array, Array]:
        """Return the first entry not wholly at or below x, its mass, and its share below."""
        xp, cells, maximum = self._backend.xp, float(self._cells()), self.maximum[:, None]
        position = xp.minimum(xp.maximum(x, 0.0), maximum) / maximum * cells
        cell = xp.floor(position * (1.0 + ON_LATTICE))
        entry = xp.where(x < 0.0, 0.0, 2.0 * cell + 1.0)
        mass = look_up(self._backend, self._masses, xp.minimum(entry, 2.0 * cells))
        return entry, mass, xp.maximum(position - cell, 0.0)

    def _check_smooth(self, x: Array) -> None:
        """Warn where the density changes so fast that an even spread over a cell misses it."""
        backend, xp, last = self._backend, self._backend.xp, 2.0 * self._cells() - 1.0
        entry, _, _ = self._locate(x)
        before, after = (
            look_up(backend, self._masses, xp.minimum(xp.maximum(entry + shift, 1.0), last))
            for shift in (-2.0, 2.0)
        )
        doubt = xp.where((x > 0.0) & (x < self.maximum[:, None]), xp.abs(after - before) / 4, 0.0)
        if bool(xp.any(doubt > xp.maximum(10.0 * self.error[:, None], _NOTICEABLE))):
            warn(
                "x lies where the density jumps or is unbounded, so its probability may be off by "
                f"about {float(xp.max(doubt)):.0e}; lower the tolerance"
            )

    def _cdf(self, x: Array) -> Array:
        self._check_smooth(x)
        return self._mass_up_to(x)

    def _mass_up_to(self, x: Array) -> Array:
        entry, mass, share = self._locate(x)
        before = look_up(self._backend, sums_before(self._backend, self._masses), entry)
        return before + mass * share

    def _sf(self, x: Array) -> Array:
        self._check_smooth(x)
        entry, mass, share = self._locate(x)
        return look_up(self._backend, sums_from(self._backend, self._masses), entry) - mass * share

    def _stop_loss(self, x: Array) -> Array:
        backend, maximum = self._backend, self.maximum[:, None]
        entry, mass, share = self._locate(x)
        above = look_up(backend, sums_from(backend, self._masses), entry)
        moment = look_up(backend, sums_from(backend, self._masses * self._centres()), entry)
        below = mass * share * share / (2.0 * self._cells())
        excess = maximum * (moment + below) - backend.xp.minimum(x, maximum) * above
        return backend.xp.maximum(excess, 0.0)

    def _quantile(self, p: Array) -> Array:
        backend, xp = self._backend, self._backend.xp
        before = sums_before(backend, self._masses)
        level = xp.maximum(p * before[:, -1:], 1e-300)
        reached = count_up_to(backend, before[:, :-1], level * (1.0 - 2.0**-52))
        entry = xp.astype(reached, xp.float64) - 1.0
        mass = look_up(backend, self._masses, entry)
        share = xp.minimum((level - look_up(backend, before, entry)) / (mass + 1e-300), 1.0)
        return (xp.floor(entry / 2.0) + entry % 2.0 * share) / self._cells() * self.maximum[:, None]

    def _mean(self) -> Array:
        return self.maximum * self._backend.xp.vecdot(self._masses, self._centres())

    def _std(self) -> Array:
        xp, centres = self._backend.xp, self._centres()
        deviations = centres - xp.vecdot(self._masses, centres)[:, None]
        within = xp.sum(self._masses[:, 1::2], axis=1) / (12.0 * self._cells() ** 2)
        return self.maximum * xp.sqrt(xp.vecdot(self._masses, deviations * deviations) + within)


def bounded(backend: Backend, masses: Array, maximum: Array, error: Array) -> BoundedDistribution:
    """Wrap computed arrays; `maximum` broadcasts against `error`."""
    fields = {"error": error, "_backend": backend, "maximum": maximum, "_masses": masses}
    return trusted(BoundedDistribution, fields)
