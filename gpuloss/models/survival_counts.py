"""Default counts of any model, from the probabilities that given numbers of names survive."""

import math
from typing import Any

import numpy as np

from gpuloss.batch import map_batch
from gpuloss.distribution import GroupCounts, group_counts
from gpuloss.domains import TOLERANCE, GroupSizes, Real, Whole, entry_name, not_allowed, refusal
from gpuloss.models.survival_table import PROBABILITY, SLACK, check_start, tabulate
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
_INPUT_ERROR = Real(0.0, 1e-2, batched=False)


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
        ``batch + (n1 + 1, n2 + 1, ...)``, and serves for about 25 names in all. One of mpmath
        numbers or fractions has no batch axes, and serves as far as its digits do.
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
    survival = _as_function_if_exact(survival, shape)
    if callable(survival):
        table, bits = tabulate(survival, sizes, shape, stated, tolerance)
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


def _as_function_if_exact(survival: Any, shape: Shape) -> Any:
    """Return a table of mpmath numbers or fractions as a function, and anything else as it is."""
    if not isinstance(survival, list | tuple | np.ndarray):
        return survival
    try:
        table = np.asarray(survival)
    except (TypeError, ValueError):
        return survival
    if table.dtype != object:
        return survival
    if table.shape != shape:
        allowed = f"{shape}: only a table of floats may have batch axes"
        raise refusal("the shape of survival", table.shape, allowed)
    return lambda *index: table[index]


def _from_floats(
    backend: Backend, survival: Any, sizes: Shape, known: int, shape: Shape, stated: float
) -> list[Array]:
    array = np.asarray(PROBABILITY.check("survival", survival))
    if array.shape[-len(shape) :] != shape:
        allowed = f"{shape}, after any batch axes: from 0 names to all, in each group"
        raise refusal("the shape of survival", array.shape, allowed)
    if sum(sizes) > _MAX_FLOAT_NAMES:
        raise AccuracyError(_amplified(sum(sizes), "would be noise"))
    kind = to_numpy(survival).dtype
    relative = max(stated, 2 * float(np.finfo(kind if kind.kind == "f" else float).eps), 2.0**-51)
    entries, levels = _paired(array, len(sizes), known), shape[: len(sizes)]
    check_start(entries[..., 0], max(SLACK, relative))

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
        raise InputError(
            f"no distribution has the probabilities in {entry_name('survival', row)}: they imply "
            f"one below zero, or contradict each other, by {worst:.1e}; if they are only inexact, "
            "compute them wholly in mpmath, or state their input_error"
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
