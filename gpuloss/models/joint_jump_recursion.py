"""The joint-jump model by the paper's recursion, with inputs and arithmetic in extended precision.

The input is the chance that given numbers of names all survive. If names are only ever excited
together, it is the sum of two exponentials. Otherwise the joint excitations are renewals, which
gives its Laplace transform, and that is inverted on a hyperbola (Weideman and Trefethen, 2007).
Neither costs more at high rates. The work is on the host, in whole multiples of ``2**-places``.
"""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from gpuloss.numerics import inclusion_exclusion, resolvent_weights
from gpuloss.numerics.inclusion_exclusion import Bounded
from gpuloss_backends.backend import Backend, Shape

# Names, and inputs or exponentials in all: if names are only excited together, and if not.
_LIMITS = {False: (2000, 2**18), True: (250, 2**18)}
# The poles lie within about 45 degrees of the negative axis; this halves the angle left.
_ANGLE = math.pi / 8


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


def obstacle(sizes: Shape, has_own_jumps: bool) -> str | None:
    """Return which limit of the recursion the sizes pass, if any."""
    names, most = _LIMITS[has_own_jumps]
    terms = math.prod(math.comb(n + 2, 2) if has_own_jumps else n + 1 for n in sizes)
    case = "with rho < 1, " if has_own_jumps else ""
    if sum(sizes) > names:
        return f"{case}the recursion takes at most {names:,} names"
    if terms > most:
        return f"{case}the recursion would have {terms:,} terms, and the limit is {most:,}"
    return None


def joint_law(
    rates: Parameters, sizes: Shape, times: np.ndarray, stationary: bool, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the law of the groups' counts, (times, cells), and its error, (times,)."""
    import mpmath

    # A context of its own, as the precision of the common one is shared among threads.
    mp, bits = mpmath.mp.clone(), inclusion_exclusion.needed_bits(sum(sizes), tolerance)
    cells = list(itertools.product(*(range(size + 1) for size in sizes)))
    table = Bounded(*(np.full((times.size, len(cells)), n, dtype=object) for n in (1 << bits, 2)))
    for band in resolvent_weights.bands(times):
        if not (band := band[times[band] > 0]).size:
            continue
        if rates.has_own_jumps:
            found = _Inversion(mp, rates, sizes, times[band], stationary, bits).survival(cells)
            table.value[band], table.bound[band] = found
        else:
            table.value[band] = _two_exponentials(mp, rates, cells, times[band], stationary, bits)
    law, _ = inclusion_exclusion.exact_count_law(table, bits, sizes)
    return np.maximum(law.value, 0.0), inclusion_exclusion.total_error(Backend(), law)


def _share(part: Any, whole: Any) -> Any:
    return part / whole if whole else whole


def _decay_rates(mp: Any, up: Any, down: Any, jump: Any) -> tuple[Any, Any]:
    """Return the slower rate of a two-state chain that dies at `jump` if excited, and the gap."""
    gap = mp.sqrt((up - jump) ** 2 + down * (down + 2 * (up + jump)))
    return _share(2 * up * jump, up + down + jump + gap), gap


def _two_exponentials(
    mp: Any, rates: Parameters, cells: list[Shape], times: np.ndarray, stationary: bool, bits: int
) -> np.ndarray:
    mp.prec = bits + 128
    up, _, down, base, jump = rates.times(mp.one)
    excited, dates = _share(up, up + down) * stationary, [mp.mpf(t) for t in times.tolist()]
    table = np.empty((times.size, len(cells)), dtype=object)
    for cell, counts in enumerate(cells):
        added = mp.fdot(counts, jump)
        slow, gap = _decay_rates(mp, up, down, added)
        decay, excess = mp.fdot(counts, base) + slow, slow - excited * added
        for row, time in enumerate(dates):
            between = -mp.expm1(-gap * time) / gap if gap else time
            table[row, cell] = int(mp.ldexp(mp.exp(-decay * time) * (1 + excess * between), bits))
    return table


class _Complex(NamedTuple):
    """Arrays of complex numbers, whose parts are whole multiples of ``2**-places``."""

    real: np.ndarray
    imag: np.ndarray
    places: int

    def affine(self, factor: int, constant: int) -> "_Complex":
        a, b, places = self
        return _Complex((a * factor >> places) + constant, b * factor >> places, places)

    def times(self, other: "_Complex") -> "_Complex":
        (a, b, places), (c, d, _) = self, other
        return _Complex(a * c - b * d >> places, a * d + b * c >> places, places)

    def over(self, other: "_Complex") -> "_Complex":
        (a, b, places), (c, d, _) = self, other
        norm = c * c + d * d
        return _Complex(
            (a * c + b * d << places) // norm, (b * c - a * d << places) // norm, places
        )


class _Group(NamedTuple):
    """A name's slower rate of decay, the gap to the faster, its excited intensity, and weights."""

    slow: int
    gap: int
    peak: int
    powers: list[np.ndarray]


class _Inversion:
    """Survival probabilities at times of like size, in units of the latest."""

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
        digits = (bits + 8) * math.log(2)
        # Fast rates make small transforms, and many renewals, each of which costs binary places.
        swing = math.ceil(
            math.log2(2**16 + names * latest * max(*rates[:3], *rates.base, *rates.jump))
        )
        mp.prec = 64
        growth = (2 * slow / gap + 1 for slow, gap in self._own_rates(rates, latest, names))
        cancelled = sum(n * float(mp.log(x, 2)) for n, x in zip(sizes, growth, strict=True))
        self._places = math.ceil(1.2 * bits + cancelled) + 3 * swing + 2 * names * stationary + 32
        self._negligible = 1 << (self._places - bits - swing - 20)

        mp.prec = self._places + 4 * names * stationary + 32
        up, own_up, down, base, jump = rates.times(mp.mpf(latest))
        self._up, self._down = self._whole(up), self._whole(down)
        self._excited = self._whole(_share(up, up + down) * stationary)
        ages, self._age_weights = (
            self._ages(names, up / (own_up + down)) if stationary else ([], None)
        )
        self._groups: list[_Group] = []
        for group, (slow, gap) in enumerate(self._own_rates(rates, latest, names)):
            frail = own_up / (own_up + down) * jump[group] / (slow + gap)
            slow_parts = [(1 + slow / gap) * (1 - frail * age) for age in [0, *ages]]
            decay, peak = self._whole(base[group] + slow), self._whole(base[group] + jump[group])
            powers = self._powers(slow_parts, sizes[group])
            self._groups.append(_Group(decay, self._whole(gap), peak, powers))
        self._nodes, self._weights = self._contour(
            [mp.mpf(t) / latest for t in times.tolist()], digits
        )

    def _whole(self, number: Any) -> int:
        return int(self._mp.ldexp(number, self._places))

    def _wholes(self, numbers: Any) -> np.ndarray:
        return np.array([self._whole(number) for number in numbers], dtype=object)

    def _own_rates(self, rates: Parameters, latest: float, names: int) -> list[tuple[Any, Any]]:
        _, up, down, _, jumps = rates.times(self._mp.mpf(latest))
        # With no way down, the two rates can coincide. This one changes no probability that counts.
        down = max(down, self._mp.mpf(2.0**-64) / names)
        return [_decay_rates(self._mp, up, down, jump) for jump in jumps]

    def _ages(self, names: int, shape: Any) -> tuple[list[Any], np.ndarray]:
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
        return [mp.mpf(node) / names for node in range(names + 1)], self._wholes(weights)

    def _powers(self, slow_parts: list[Any], size: int) -> list[np.ndarray]:
        """Return the weights (starts, k + 1) of the exponentials in the survival of k names."""
        slow = self._wholes(slow_parts)[:, None]
        fast, powers = (1 << self._places) - slow, [slow * 0 + (1 << self._places)]
        for _ in range(size):
            last = powers[-1]
            expanded = np.hstack([last * slow, slow * 0]) + np.hstack([slow * 0, last * fast])
            powers.append(expanded >> self._places)
        return powers

    def _contour(self, times: list[Any], digits: float) -> tuple[_Complex, _Complex]:
        """Return the nodes of the upper half of the hyperbola, and their weights (times, nodes)."""
        mp, size = self._mp, digits / 8
        step = 2 * math.pi * _ANGLE / (digits + 2 * size)
        end = math.acosh((digits / size / float(min(times)) + 1) / math.sin(_ANGLE))
        angles = [mp.mpc(-_ANGLE, mp.mpf(step) * i) for i in range(math.ceil(end / step) + 1)]
        nodes = [size * (1 + mp.sin(angle)) for angle in angles]
        slopes = [mp.cos(angle) * size * step / mp.pi for angle in angles]
        slopes[0] /= 2
        weights = [
            mp.exp(z * t) * slope for t in times for z, slope in zip(nodes, slopes, strict=True)
        ]

        def split(numbers: list[Any], shape: Shape) -> _Complex:
            real = self._wholes(z.real for z in numbers).reshape(shape)
            imag = self._wholes(z.imag for z in numbers).reshape(shape)
            return _Complex(real, imag, self._places)

        return split(nodes, (-1,)), split(weights, (len(times), -1))

    def survival(self, cells: list[Shape]) -> Bounded:
        """Return the probabilities (times, cells) and errors, in multiples of ``2**-bits``."""
        transforms = [self._transform(counts) for counts in cells]
        real, imag = (np.array([found[part] for found in transforms]).T for part in (0, 1))
        even, odd = (
            self._weights.real[:, i::2] @ real[i::2] - self._weights.imag[:, i::2] @ imag[i::2]
            for i in (0, 1)
        )
        # Doubling the step halves the digits, so the error is the square of the difference.
        dropped = 2 * self._places - self._bits
        return Bounded(even + odd >> dropped, 4 + ((even - odd >> dropped) ** 2 >> self._bits))

    def _transform(self, counts: Shape) -> _Complex:
        one, up, down, excited = 1 << self._places, self._up, self._down, self._excited
        from_calm, from_start = self._calm_periods(counts)
        leaving = down + sum(k * group.peak for k, group in zip(counts, self._groups, strict=True))
        renewed = from_calm.affine(down, 0)
        cycle = renewed.affine(up, 0)
        x, y, places = self._nodes
        divisor = _Complex(x + leaving - cycle.real, y - cycle.imag, places)
        from_joint = renewed.affine(one, one).over(divisor)
        calm = from_start.times(from_joint.affine(up, one)).affine(one - excited, 0)
        joint = from_joint.affine(excited, 0)
        return _Complex(calm.real + joint.real, calm.imag + joint.imag, places)

    def _calm_periods(self, counts: Shape) -> tuple[_Complex, _Complex]:
        """Transform the chance of no default nor joint excitation: from calm, and from time 0."""
        x, y, places = self._nodes
        decays, factors = np.array([self._up], dtype=object), []
        for count, (slow, gap, _, powers) in zip(counts, self._groups, strict=True):
            own = count * slow + np.arange(count + 1, dtype=object) * gap
            decays = np.add.outer(decays, own).ravel()
            factors.append(powers[count])
        weights = functools.reduce(
            lambda a, b: (a[:, :, None] * b[:, None, :] >> places).reshape(len(a), -1), factors
        )
        if self._age_weights is not None:
            weights = np.stack([weights[0], self._age_weights @ weights[1:] >> places])
        kept = np.abs(weights).max(axis=0) > self._negligible
        shifted = x + decays[kept, None]
        inverse = (1 << 3 * places) // (shifted * shifted + y * y)
        real = weights[:, kept] @ (inverse * shifted) >> 2 * places
        imag = weights[:, kept] @ inverse * -y >> 2 * places
        return _Complex(real[0], imag[0], places), _Complex(real[-1], imag[-1], places)
