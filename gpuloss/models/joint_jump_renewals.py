"""The chance that given names of the joint-jump model all survive, to any number of digits.

In a calm period, which has no joint excitation, names are independent, and each survives with a
sum of two exponentials. Joint excitations renew the pool, which gives a Laplace transform. It is
inverted on a hyperbola (Weideman and Trefethen, 2007), in whole multiples of ``2**-places``.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpuloss.numerics.inclusion_exclusion import Bounded
from gpuloss_backends.backend import Shape

# The poles lie within about 45 degrees of the negative axis; this halves the angle left.
_ANGLE = math.pi / 8
# Sets of names whose slowest decays are this close share their divisions, for a few more digits.
_SHARED_DECAY = 4


class Parameters(NamedTuple):
    """One parameter set, as floats or mpmath numbers; `base` and `jump` have one for each group."""

    joint_up: Any
    own_up: Any
    down: Any
    base: list[Any]
    jump: list[Any]

    @property
    def has_own_jumps(self) -> bool:
        """Whether it matters that a name can be excited alone."""
        return bool(self.own_up > 0 and max(self.jump) > 0)

    def times(self, factor: Any) -> "Parameters":
        """Return all the rates multiplied."""
        up, own, down, base, jump = self
        by_group = [factor * x for x in base], [factor * x for x in jump]
        return Parameters(factor * up, factor * own, factor * down, *by_group)


def share(part: Any, whole: Any) -> Any:
    """Return ``part / whole``, which is 0 if both are."""
    return part / whole if whole else whole


def decay_rates(mp: Any, up: Any, down: Any, jump: Any) -> tuple[Any, Any]:
    """Return the slower rate of a two-state chain that dies at `jump` if excited, and the gap."""
    gap = mp.sqrt((up - jump) ** 2 + down * (down + 2 * (up + jump)))
    return share(2 * up * jump, up + down + jump + gap), gap


class _Complex(NamedTuple):
    """Arrays of complex numbers, whose parts are whole multiples of ``2**-places``."""

    real: np.ndarray
    imag: np.ndarray
    places: int

    def scaled(self, factor: int) -> "_Complex":
        a, b, places = self
        return _Complex(a * factor >> places, b * factor >> places, places)

    def plus_one(self) -> "_Complex":
        return self._replace(real=self.real + (1 << self.places))

    def times(self, other: "_Complex") -> "_Complex":
        (a, b, places), (c, d, _) = self, other
        return _Complex(a * c - b * d >> places, a * d + b * c >> places, places)

    def inverse(self) -> "_Complex":
        a, b, places = self
        norm = a * a + b * b
        return _Complex((a << 2 * places) // norm, (-b << 2 * places) // norm, places)


class Inversion:
    """Survival probabilities at times of like size. Inside, the latest is the unit of time."""

    def __init__(
        self,
        mp: Any,
        rates: Parameters,
        sizes: Shape,
        times: np.ndarray,
        stationary: bool,
        bits: int,
    ) -> None:
        self._mp, self._bits, names, latest = mp, bits, sum(sizes), float(times.max())
        digits = (bits + 4) * math.log(2) + _SHARED_DECAY
        # Fast rates make small transforms, and many renewals, each of which costs binary places.
        swing = math.ceil(math.log2(1 + names * latest * max(*rates[:3], *rates.jump)))
        mp.prec = 64
        growth = (2 * slow / gap + 1 for slow, gap in self._own_rates(rates, latest, names))
        cancelled = sum(n * float(mp.log(x, 2)) for n, x in zip(sizes, growth, strict=True))
        self._places = math.ceil(1.125 * digits / math.log(2) + cancelled) + 3 * swing + 32
        # The weight of one group may yet be multiplied by the large ones of the others.
        self._negligible = 1 << (self._places - bits - swing - 24 - math.ceil(cancelled))
        # The rule for the stationary start has large weights of both signs.
        self._fine = self._places + 2 * names * stationary

        mp.prec = self._fine + 4 * names * stationary + 32
        up, own_up, down, self._base, self._jump = rates.times(mp.mpf(latest))
        self._up, self._down = self._whole(up), self._whole(down)
        self._excited = self._whole(share(up, up + down) * stationary)
        ages: list[Any] = []
        self._age_weights = None
        if stationary:
            ages, self._age_weights = self._ages(names, up / (own_up + down))
        own_rates = self._own_rates(rates, latest, names)
        self._slow, self._powers, gaps = [slow for slow, _ in own_rates], [], []
        for size, jump, (slow, gap) in zip(sizes, self._jump, own_rates, strict=True):
            frail = own_up / (own_up + down) * jump / (slow + gap)
            slow_parts = [(1 + slow / gap) * (1 - frail * age) for age in [0, *ages]]
            self._powers.append(self._expanded(slow_parts, size))
            gaps.append(np.arange(size + 1, dtype=object) * self._whole(gap))
        self._decays = functools.reduce(np.add.outer, gaps) + self._up
        self._times = [mp.mpf(time) / latest for time in times.tolist()]
        self._nodes, self._weights = self._contour(digits)

    def survival(self, cells: list[Shape]) -> Bounded:
        """Return the probabilities (times, cells) and errors, in multiples of ``2**-bits``."""
        mp, dropped = self._mp, 3 * self._places - self._bits
        sharing: dict[int, list[tuple[Any, int, Shape]]] = {}
        found = Bounded(*(np.empty((len(self._times), len(cells)), dtype=object) for _ in range(2)))
        for cell, counts in enumerate(cells):
            slow = mp.fdot(counts, self._slow)
            sharing.setdefault(int(slow / _SHARED_DECAY), []).append((slow, cell, counts))
        for members in sharing.values():
            common = max(members)[0]
            calm_periods = self._calm_periods(self._whole(common))
            for slow, cell, counts in members:
                # The transform is moved along the real axis, to have the poles of the common decay.
                peak = self._whole(mp.fdot(counts, self._jump) + common - slow)
                real, imag, _ = self._transform(*calm_periods(counts), peak)
                even, odd = (
                    self._weights.real[:, i::2] @ real[i::2]
                    - self._weights.imag[:, i::2] @ imag[i::2]
                    for i in (0, 1)
                )
                rate = common - slow - mp.fdot(counts, self._base)
                moved = self._wholes([mp.exp(rate * time) for time in self._times], self._places)
                value, apart = (x * moved >> dropped for x in (even + odd, even - odd))
                # Doubling the step halves the digits, so the error is the difference squared.
                found.value[:, cell], found.bound[:, cell] = value, 4 + (apart**2 >> self._bits)
        return found

    def _transform(self, from_calm: _Complex, from_start: _Complex, peak: int) -> _Complex:
        """Join calm periods with joint excitations, in which names default at the rate `peak`."""
        (x, y, places), renewed = self._nodes, from_calm.scaled(self._down)
        cycle = renewed.scaled(self._up)
        divisor = _Complex(x + (self._down + peak) - cycle.real, y - cycle.imag, places)
        from_joint = renewed.plus_one().times(divisor.inverse())
        calm = from_start.times(from_joint.scaled(self._up).plus_one())
        if not self._excited:
            return calm
        calm, joint = calm.scaled((1 << places) - self._excited), from_joint.scaled(self._excited)
        return _Complex(calm.real + joint.real, calm.imag + joint.imag, places)

    def _calm_periods(self, common: int) -> Callable[[Shape], tuple[_Complex, _Complex]]:
        """Return, as a function of the counts, two transforms that have the decay `common`.

        They are of the chance of no default nor joint excitation: from calm, and from time 0.
        """
        x, y, places = self._nodes

        @functools.cache
        def fraction(decay: int) -> np.ndarray:
            return np.array(_Complex(x + (common + decay), y, places).inverse()[:2])

        # From calm the groups are independent, so sets that differ in the last share most sums.
        @functools.lru_cache(maxsize=len(self._powers[-1]))
        def others(counts: Shape, fast: int) -> np.ndarray:
            decays = self._decays[*(slice(count + 1) for count in counts), fast, None]
            return self._sum(self._products(counts, slice(1))[0], decays, fraction)

        def transforms(counts: Shape) -> tuple[_Complex, _Complex]:
            last, fast = self._powers[-1][counts[-1]][0], np.arange(counts[-1] + 1)
            calm = start = self._sum(last, fast, functools.partial(others, counts[:-1]))
            if self._age_weights is not None:
                weights = self._age_weights @ self._products(counts, slice(1, None)) >> self._fine
                decays = self._decays[tuple(slice(count + 1) for count in counts)]
                start = self._sum(weights, decays, fraction)
            return _Complex(calm[0], calm[1], places), _Complex(start[0], start[1], places)

        return transforms

    def _products(self, counts: Shape, starts: slice) -> np.ndarray:
        """Return the weights (starts, exponentials) for these counts of the leading groups."""
        each = [powers[count][starts] for powers, count in zip(self._powers, counts, strict=False)]
        return functools.reduce(
            lambda a, b: (a[:, :, None] * b[:, None, :] >> self._fine).reshape(len(a), -1),
            each or [np.array([[1 << self._fine]], dtype=object)],
        )

    def _sum(self, weights: np.ndarray, keys: np.ndarray, term: Callable[[int], Any]) -> np.ndarray:
        """Return the real and imaginary parts (2, nodes) of the weighted sum of the keys' terms."""
        weights = weights >> self._fine - self._places
        kept = np.abs(weights) > self._negligible
        terms = np.array([term(key) for key in keys.ravel()[kept].tolist()])
        return weights[kept] @ terms.transpose(1, 0, 2) >> self._places

    def _whole(self, number: Any) -> int:
        return int(self._mp.ldexp(number, self._places))

    def _wholes(self, numbers: list[Any], places: int) -> np.ndarray:
        return np.array([int(self._mp.ldexp(number, places)) for number in numbers], dtype=object)

    def _own_rates(self, rates: Parameters, latest: float, names: int) -> list[tuple[Any, Any]]:
        _, up, down, _, jumps = rates.times(self._mp.mpf(latest))
        # With no way down, the two rates can coincide. This one changes no probability that counts.
        down = max(down, self._mp.mpf(2.0**-64) / names)
        return [decay_rates(self._mp, up, down, jump) for jump in jumps]

    def _ages(self, names: int, shape: Any) -> tuple[list[Any], Any]:
        """Return a rule for the share of names that have settled since the last joint excitation.

        That share is Beta(1, `shape`), and the rule is exact for polynomials of degree `names`.
        """
        mp, moments, product = self._mp, [self._mp.one], [1]
        for node in range(names + 1):
            moments.append(moments[-1] * names * (node + 1) / (node + 1 + shape))
            product = [a - node * b for a, b in zip([*product, 0], [0, *product], strict=True)]
        weights = []
        for node in range(names + 1):
            lagrange = [1]
            for coefficient in product[1:-1]:
                lagrange.append(lagrange[-1] * node + coefficient)
            scale = (-1) ** (names - node) * math.factorial(node) * math.factorial(names - node)
            weights.append(mp.fdot(lagrange, moments[-2::-1]) / scale)
        return [mp.mpf(i) / names for i in range(names + 1)], self._wholes(weights, self._fine)

    def _expanded(self, slow_parts: list[Any], size: int) -> list[np.ndarray]:
        """Return the weights (starts, k + 1) of the exponentials in the survival of k names."""
        slow, one = self._wholes(slow_parts, self._fine)[:, None], 1 << self._fine
        none, fast, powers = slow * 0, one - slow, [slow * 0 + one]
        for _ in range(size):
            last = powers[-1]
            expanded = np.hstack([last * slow, none]) + np.hstack([none, last * fast])
            powers.append(expanded >> self._fine)
        return powers

    def _contour(self, digits: float) -> tuple[_Complex, _Complex]:
        """Return the nodes of the upper half of the hyperbola, and their weights (times, nodes)."""
        mp, size, places = self._mp, digits / 8, self._places
        step = 2 * math.pi * _ANGLE / (digits + 2 * size)
        end = math.acosh((digits / size / float(min(self._times)) + 1) / math.sin(_ANGLE))
        angles = [mp.mpc(-_ANGLE, mp.mpf(step) * i) for i in range(math.ceil(end / step) + 1)]
        nodes = [size * (1 + mp.sin(angle)) for angle in angles]
        slopes = [mp.cos(angle) * size * step / mp.pi for angle in angles]
        slopes[0] /= 2
        weights = [
            mp.exp(z * t) * slope
            for t in self._times
            for z, slope in zip(nodes, slopes, strict=True)
        ]

        def split(numbers: list[Any], shape: Shape) -> _Complex:
            real = self._wholes([z.real for z in numbers], places).reshape(shape)
            imag = self._wholes([z.imag for z in numbers], places).reshape(shape)
            return _Complex(real, imag, places)

        return split(nodes, (-1,)), split(weights, (len(self._times), -1))
