"""Default counts of any model, from the probabilities that given numbers of names survive."""

import itertools
import math
import numbers
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from gpuloss.batch import map_batch
from gpuloss.distribution import GroupCounts, group_counts
from gpuloss.domains import TOLERANCE, GroupSizes, Real, Whole, not_allowed, refusal
from gpuloss.numerics import grids
from gpuloss.numerics import inclusion_exclusion as recursion
from gpuloss.numerics.inclusion_exclusion import Bounded
from gpuloss.values import Value, declare, trusted
from gpuloss_backends.backend import Array, Backend, Shape, to_numpy
from gpuloss_backends.errors import AccuracyError, InputError, MarkedWarning, warn
from gpuloss_backends.selector import current_backend

MAX_ENTRIES = 2**22
_NAMES = GroupSizes(2000, MAX_ENTRIES)
# Beyond this, the bound itself, 3**names, would overflow.
_MAX_FLOAT_NAMES = 600
_NOISE = 1e-3
_SLACK = 1e-9
_PROBABILITY = Real(0.0, 1.0 + _SLACK)
_INPUT_ERROR = Real(0.0, 1e-2, batched=False)
# A function may lose this many of the bits that it works with, before it is given more.
_GUARD_BITS = 64
_ATTEMPTS = 4
_PROBES = 0.01, 0.23, 0.47, 0.71, 0.89, 1.0
# mpmath has one working precision for all threads.
_PRECISION_LOCK = threading.RLock()


class _Table(Value):
    entries: Array = declare(Real(0.0, 1.0, axes=1))


def counts_from_survival(
    survival: Any,
    names: Any,
    *,
    known_defaults: int = 0,
    input_error: float | None = None,
    tolerance: float = 1e-10,
) -> GroupCounts:
    """Return the law of the defaults in groups of like names, whatever model joins them.

    Parameters
    ----------
    survival : callable or array_like
        The probability that k1 given names of the first group, k2 of the second, and so on, all
        survive. A function ``survival(k1, k2, ...)`` returns an mpmath number or a fraction; it is
        called at the mpmath precision that the sizes need. An array of floats has the shape
        ``batch + (n1 + 1, n2 + 1, ...)``, and serves for about 25 names in all.
    names : int or sequence of int
        The size of each group; 2,000 names and ``2**22`` inputs at most. For n names that all
        differ, up to 22, pass ``(1,) * n``.
    known_defaults : int, default 0
        If positive, `survival` is the probability of at most m1 defaults among the k1 names, m2
        among the k2, and so on, for each m from 0 to this number. The function is then
        ``survival(k1, k2, ..., m1, m2, ...)``, and the array has those axes.
    input_error : float, optional
        The relative error of the inputs. By default, that of their rounding.
    tolerance : float, default 1e-10
        The largest absolute error to accept in a probability without a warning.

    Returns
    -------
    GroupCounts
        Of shape ``batch``: the total count, with the groups' law as ``joint``.

    Raises
    ------
    InputError
        If no distribution has these inputs.
    AccuracyError
        If their error is amplified past both 0.001 and `tolerance`.
    """
    backend, checked = current_backend(), _NAMES.check("names", names)
    sizes = checked if isinstance(checked, tuple) else (checked,)
    known = Whole(0, max(sizes)).check("known_defaults", known_defaults)
    tolerance = TOLERANCE.check("tolerance", tolerance)
    stated = 0.0 if input_error is None else _INPUT_ERROR.check("input_error", input_error)
    levels = tuple(size + 1 for size in sizes)
    shape = levels + (known + 1,) * len(sizes) * (known > 0)
    if math.prod(shape) > MAX_ENTRIES:
        reason = f"it needs {math.prod(shape):,} inputs, and the limit is {MAX_ENTRIES:,}"
        raise not_allowed("known_defaults", known, reason)
    if callable(survival):
        table, bits = _tabulate(survival, shape, sum(sizes), stated, tolerance)
        paired = Bounded(*(_paired(array.reshape(shape), len(sizes), known) for array in table))
        whole = Bounded(*(array[None, :] for array in paired))
        law, conflict = recursion.exact_count_law(whole, bits, sizes, known)
        with backend.activate():
            law, conflict = Bounded(*map(backend.asarray, law)), backend.asarray(conflict)
            found = [part[0, ...] for part in _results(backend, law, conflict, levels)]
    else:
        found = _from_floats(backend, survival, sizes, known, shape, stated)
    joint, total, error, fault = found
    _judge(to_numpy(error), to_numpy(fault), sum(sizes), tolerance)
    with backend.activate():
        joint = backend.xp.reshape(joint, tuple(error.shape) + levels)
    return group_counts(backend, joint, total, error)


def _from_floats(
    backend: Backend, survival: Any, sizes: Shape, known: int, shape: Shape, stated: float
) -> list[Array]:
    array = np.asarray(_PROBABILITY.check("survival", survival))
    if array.shape[-len(shape) :] != shape:
        allowed = f"{shape}, after any batch axes: from 0 names to all, in each group"
        raise refusal("the shape of survival", array.shape, allowed)
    if sum(sizes) > _MAX_FLOAT_NAMES:
        raise AccuracyError(_amplified(sum(sizes), "would be noise"))
    kind = to_numpy(survival).dtype
    relative = max(stated, 2 * float(np.finfo(kind if kind.kind == "f" else float).eps), 2.0**-51)
    entries, levels = _paired(array, len(sizes), known), shape[: len(sizes)]
    _check_start(entries[..., 0], max(_SLACK, relative))

    def task(backend: Backend, rows: _Table) -> list[Array]:
        bound = relative * rows.entries + 2.0**-1022
        bound[:, 0] += abs(rows.entries[:, 0] - 1.0)
        table = Bounded(rows.entries, bound)
        law, conflict = recursion.count_law(recursion.Floats(backend), table, sizes, known)
        return _results(backend, law, conflict, levels)

    shapes = [(math.prod(levels),), (sum(sizes) + 1,), (), ()]
    table = trusted(_Table, {"entries": entries})
    return map_batch(backend, task, [table], shapes, 8 * 12 * entries.shape[-1])


def _paired(array: np.ndarray, groups: int, known: int) -> np.ndarray:
    """Flatten the trailing axes k1, k2, ..., m1, m2, ... in the order k1, m1, k2, m2, ..."""
    first = array.ndim - groups * (2 if known else 1)
    if known:
        pairs = first + np.arange(2 * groups).reshape(2, groups).T.ravel()
        array = array.transpose(*range(first), *pairs)
    return array.reshape(*array.shape[:first], math.prod(array.shape[first:]))


def _check_start(start: np.ndarray, slack: float) -> None:
    if (wrong := start[np.abs(start - 1) > slack]).size:
        raise refusal("the survival of no names", wrong[0], "1")


def _results(backend: Backend, law: Bounded, conflict: Array, levels: Shape) -> list[Array]:
    """Return the joint law, the total's, their error, and by how much they are impossible."""
    xp = backend.xp
    negative = xp.max(-law.value - recursion.SUSPECT * law.bound, axis=1)
    # Raising a negative probability to zero only brings it nearer the truth.
    return [
        xp.maximum(law.value, 0.0),
        xp.maximum(grids.totals(backend, law.value, levels), 0.0),
        recursion.total_error(backend, law) + conflict,
        xp.maximum(negative, conflict),
    ]


def _judge(error: np.ndarray, fault: np.ndarray, names: int, tolerance: float) -> None:
    if (worst := fault.max(initial=0.0)) > tolerance:
        row = np.unravel_index(fault.argmax(), fault.shape)
        place = f"[{', '.join(map(str, row))}]" if row else ""
        raise InputError(
            f"no distribution has the probabilities in survival{place}: they imply one below "
            f"zero, or contradict each other, by {worst:.1e}; if they are only inexact, compute "
            "them wholly in mpmath, or state their input_error"
        )
    if (worst := error.max(initial=0.0)) > max(_NOISE, tolerance):
        raise AccuracyError(_amplified(names, f"would be noise, with an error up to {worst:.1e}"))
    if worst > tolerance:
        verdict = f"may be off by {worst:.1e}, above tolerance = {tolerance:g}"
        warn(_amplified(names, verdict), MarkedWarning)


def _amplified(names: int, verdict: str) -> str:
    return (
        f"the result {verdict}: the recursion amplifies the error of its inputs by up to "
        f"3**{names}; pass a function that computes them wholly in mpmath, at the precision "
        "that it is called with"
    )


def _tabulate(
    survival: Callable[..., Any], shape: Shape, names: int, stated: float, tolerance: float
) -> tuple[Bounded, int]:
    """Return the function's values and errors as whole multiples of ``2**-bits``, and `bits`."""
    import mpmath

    bits, guard = recursion.needed_bits(names, tolerance), _GUARD_BITS
    probes = {tuple(min(n - 1, math.ceil(n * share)) for n in shape) for share in _PROBES}

    with _PRECISION_LOCK, mpmath.workprec(bits + guard):
        survival = _without_float_products(mpmath, survival, probes)

    def values(indices: Any, guard: int) -> list[Any]:
        with _PRECISION_LOCK, mpmath.workprec(bits + guard):
            return [_number(mpmath, survival, index) for index in indices]

    def whole(numbers: list[Any]) -> np.ndarray:
        return np.array([int(mpmath.ldexp(x, bits)) for x in numbers], dtype=object)

    for attempt in range(_ATTEMPTS):
        guard = _GUARD_BITS * 4**attempt
        coarse, fine = (whole(values(sorted(probes), g)) for g in (guard - 16, guard + 16))
        if (unsettled := max(abs(coarse - fine))) <= 1:
            break
    found = values(itertools.product(*map(range, shape)), guard)
    _check_start(np.array([float(found[0])]), max(_SLACK, stated))
    table = whole(found)
    bound = np.full(table.size, 2 + unsettled, dtype=object)
    for above, below in stated.as_integer_ratio(), _rounding(found, len(shape), bits):
        if above:
            bound += table * above // below
    bound[0] += abs(table[0] - (1 << bits))
    return Bounded(table, bound), bits


def _without_float_products(
    mpmath: Any, survival: Callable[..., Any], probes: set[Shape]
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
    return widened if 2**_GUARD_BITS * mpmath.eps < apart < _SLACK else survival


def _number(mpmath: Any, survival: Callable[..., Any], index: Shape) -> Any:
    found = survival(*index)
    value = found[()] if isinstance(found, np.ndarray) else found
    if isinstance(value, numbers.Rational):
        value = mpmath.mpf(int(value.numerator)) / int(value.denominator)
    elif isinstance(value, float | np.floating):
        value = mpmath.mpf(float(value))
    elif isinstance(value, mpmath.mpc) and abs(value.imag) < 2**32 * mpmath.eps:
        value = value.real
    if not isinstance(value, mpmath.mpf) or not 0 <= float(value) <= _PROBABILITY.high:
        raise refusal(f"survival({', '.join(map(str, index))})", found, "a number in [0, 1]")
    return value


def _rounding(values: list[Any], arguments: int, bits: int) -> tuple[int, int]:
    """Return, as a ratio, the relative error of values that were rounded to fewer than `bits`.

    A function that passes through float64, or fixes its own precision, gives itself away:
    most of its distinct values have mantissas of one length. Exact ones grow with k.
    """
    distinct = {value.man for value in values[:: 1 + 2 * (len(values) // 2000)]}
    lengths = sorted(int(mantissa).bit_length() for mantissa in distinct)
    typical = lengths[len(lengths) // 2]
    longest = max(length for length in lengths if length <= max(typical + 4, 53))
    is_rounded = len(lengths) > arguments + 2 and 20 <= longest - 4 <= typical < bits
    is_rounded = is_rounded and sum(longest - 4 <= n <= longest for n in lengths) > len(lengths) / 2
    return (1, 1 << (longest - 2)) if is_rounded else (0, 1)
