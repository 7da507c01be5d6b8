"""The values of a user's survival function in extended precision, with bounds on their errors."""

import inspect
import itertools
import math
import numbers
import threading
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

from gpuloss.domains import Real, refusal
from gpuloss.numerics.inclusion_exclusion import Bounded, needed_bits
from gpuloss_backends.backend import Shape
from gpuloss_backends.errors import InputError

SLACK = 1e-9
PROBABILITY = Real(0.0, 1.0 + SLACK)

# A function may lose this many of the bits that it works with, before it is given more.
_GUARD_BITS = 64
_ATTEMPTS = 4
_PROBES = 0.01, 0.23, 0.47, 0.71, 0.89, 1.0
# A difference of this order and step is below the third number for a smooth function; one above
# the fourth is a kink or a jump, and no rounding.
_ORDER, _STEP, _SMOOTH, _ROUGH = 6, 2.0**-20, 2.0**-90, 2.0**-30
# mpmath has one working precision for all threads.
_PRECISION_LOCK = threading.RLock()


def check_start(start: np.ndarray, slack: float) -> None:
    """Refuse a chance that no names survive which is not 1."""
    if (wrong := start[np.abs(start - 1) > slack]).size:
        raise refusal("the survival of no names", wrong[0], "1")


def tabulate(
    survival: Callable[..., Any], sizes: Shape, shape: Shape, stated: float, tolerance: float
) -> tuple[Bounded, int]:
    """Return the function's values and errors as whole multiples of ``2**-bits``, and `bits`."""
    import mpmath

    _check_arguments(survival, len(sizes), len(shape))
    bits, guard, probes = needed_bits(sum(sizes), tolerance), _GUARD_BITS, _probes(shape)

    def values(indices: Any, guard: int) -> list[Any]:
        with mpmath.workprec(bits + guard):
            return [_number(mpmath, survival, index) for index in indices]

    def whole(numbers: list[Any]) -> np.ndarray:
        return np.array([int(mpmath.ldexp(x, bits)) for x in numbers], dtype=object)

    with _PRECISION_LOCK:
        with mpmath.workprec(bits + guard):
            survival = _without_float_products(mpmath, survival, probes)
        for attempt in range(_ATTEMPTS):
            guard = _GUARD_BITS * 4**attempt
            coarse, fine = (whole(values(probes, g)) for g in (guard - 16, guard + 16))
            if (unsettled := max(abs(coarse - fine))) <= 1:
                break
        found = values(itertools.product(*map(range, shape)), guard)
        with mpmath.workprec(bits + guard):
            noise = _noise(mpmath, survival, probes[:: -1 - len(probes) // 5], len(sizes))
    check_start(np.array([float(found[0])]), max(SLACK, stated))
    table = whole(found)
    bound = np.full(table.size, 2 + unsettled, dtype=object)
    relative = Fraction(stated) + max(Fraction(noise), _rounding(found, len(shape), bits))
    if relative:
        bound += table * relative.numerator // relative.denominator
    bound[0] += abs(table[0] - (1 << bits))
    return Bounded(table, bound), bits


def _check_arguments(survival: Callable[..., Any], groups: int, arguments: int) -> None:
    try:
        signature = inspect.signature(survival)
    except (TypeError, ValueError):  # some built-in functions have none
        return
    try:
        signature.bind(*[0] * arguments)
    except TypeError:
        raise InputError(
            f"survival{signature} is not allowed: it must take {arguments} numbers, "
            f"{'one' if arguments == groups else 'a k and an m'} for each group"
        ) from None


def _probes(shape: Shape) -> list[Shape]:
    """Return a few arguments in rising order, on the table's diagonal and off it."""
    diagonal = {tuple(min(n - 1, math.ceil(n * share)) for n in shape) for share in _PROBES}
    scattered = np.random.default_rng(0).integers(shape, size=(len(_PROBES), len(shape)))
    return sorted(diagonal | set(map(tuple, scattered.tolist() * (len(shape) > 1))))


def _without_float_products(
    mpmath: Any, survival: Callable[..., Any], probes: list[Shape]
) -> Callable[..., Any]:
    """Return the function with mpmath arguments, if with ints it rounds the likes of 0.05 * k."""

    def widened(*index: int) -> Any:
        return survival(*map(mpmath.mpf, index))

    plain = [_number(mpmath, survival, index) for index in probes]
    try:
        wide = [_number(mpmath, widened, index) for index in probes]
    except Exception:  # it needs ints, to count or to index with
        return survival
    apart = max(abs(one - other) for one, other in zip(plain, wide, strict=True))
    return widened if 2**_GUARD_BITS * mpmath.eps < apart < SLACK else survival


def _noise(mpmath: Any, survival: Callable[..., Any], probes: list[Shape], groups: int) -> float:
    """Return the relative error of a function that rounds on its way, as through `math.log`.

    Between whole arguments, a high difference of close values leaves only their noise (Moré and
    Wild, 2011). A function that takes nothing but ints can't be measured.
    """
    weights = [(-1) ** i * math.comb(_ORDER, i) for i in range(_ORDER + 1)]
    worst = 0.0
    for index in probes:
        line = [
            (*(k and k + mpmath.mpf(_STEP) * i for k in index[:groups]), *index[groups:])
            for i in range(1, _ORDER + 2)
        ]
        try:
            found = [_number(mpmath, survival, point) for point in line]
        except Exception:
            return 0.0
        if (scale := max(found)) and (noise := abs(mpmath.fdot(weights, found)) / scale) < _ROUGH:
            worst = max(worst, float(noise))
    # The difference is about 30 standard deviations of the noise.
    return worst / 8 if worst > _SMOOTH else 0.0


def _number(mpmath: Any, survival: Callable[..., Any], index: Shape) -> Any:
    found = survival(*index)
    value = found[()] if isinstance(found, np.ndarray) else found
    if isinstance(value, numbers.Rational):
        value = mpmath.mpf(int(value.numerator)) / int(value.denominator)
    elif isinstance(value, float | np.floating):
        value = mpmath.mpf(float(value))
    elif isinstance(value, mpmath.mpc) and abs(value.imag) < 2**32 * mpmath.eps:
        value = value.real
    if not isinstance(value, mpmath.mpf) or not 0 <= float(value) <= PROBABILITY.high:
        raise refusal(f"survival({', '.join(map(str, index))})", found, "a number in [0, 1]")
    return value


def _rounding(values: list[Any], arguments: int, bits: int) -> Fraction:
    """Return the relative error of values that were rounded to fewer than `bits`.

    A function that passes through float64, or fixes its own precision, gives itself away:
    most of its distinct values have mantissas of one length. Exact ones grow with k.
    """
    distinct = {value.man for value in values[:: 1 + 2 * (len(values) // 2000)]}
    lengths = sorted(int(mantissa).bit_length() for mantissa in distinct)
    typical = lengths[len(lengths) // 2]
    longest = max(length for length in lengths if length <= max(typical + 4, 53))
    is_rounded = len(lengths) > min(arguments + 2, 4) and 20 <= longest - 4 <= typical < bits
    is_rounded = is_rounded and sum(longest - 4 <= n <= longest for n in lengths) > len(lengths) / 2
    return Fraction(is_rounded, 1 << max(longest - 2, 0))
