"""Many small bounded least-squares problems at once, each with its own convergence.

Levenberg-Marquardt in the trust-region form of Moré (1978), solved through the singular value
decomposition. Where unknowns outnumber equations it takes the shortest step, so the answer
stays near its start. Bounds are handled by an active set. Finished rows leave the batch, for
which the device is asked only how many they are.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple, TypeAlias

import numpy as np

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.chunking import spread_rows
from gpuloss_backends.rows import join_rows, pick_rows, repeated_rows, row_numbers, split_rows

_DIFFERENCE_STEP = 1e-6
_SMALLEST_RADIUS = 1e-10
_LARGEST_RADIUS = 4.0
_NO_PROGRESS = 1e-11
# Forward differences cannot tell a singular value from zero below this share of the largest.
_RANK_CUT = 1e-10
_NO_SLOPE = 1e-7
_TINY = 1e-100

Residuals: TypeAlias = Callable[[Array, Array], Array]
"""``f(rows, x)``: for int64 row numbers (k,), which may repeat, and x (k, n), gives (k, m).

The n + 1 points of a row's Jacobian come one after another.
"""


class Status(IntEnum):
    """Why a row stopped."""

    RUNNING = 0
    MATCHED = 1
    MINIMUM = 2
    FLAT = 3
    LIMIT = 4
    UNMET = 5  # set by a caller whose own constraint does not hold


class Solution(NamedTuple):
    """The state of each row; all are float64 arrays.

    Attributes
    ----------
    x : array, shape (rows, n)
    residuals : array, shape (rows, m)
    jacobian : array, shape (rows, m, n)
    radius, status, iterations : array, shape (rows,)
    """

    x: Array
    residuals: Array
    jacobian: Array
    radius: Array
    status: Array
    iterations: Array


class Limits(NamedTuple):
    """What each row may do; the arrays broadcast along their first axis.

    Attributes
    ----------
    low, high : array, shape (rows, n)
        The bounds of x.
    negligible : array, shape (rows, m)
        A row whose residuals are all this small is matched.
    iterations : array, shape (rows,)
    """

    low: Array
    high: Array
    negligible: Array
    iterations: Array


def least_squares(
    backend: Backend, function: Residuals, start: Array, limits: Limits, stiff: Array = None
) -> Solution:
    """Minimise the sum of squared residuals of each row.

    Parameters
    ----------
    backend : Backend
    function : callable
        See `Residuals`. It is called only inside the bounds.
    start : array, shape (rows, n)
        In coordinates in which a step of 1 is large but not absurd.
    limits : Limits
    stiff : array of bool, shape (m,), optional
        Residuals that far outweigh the rest, and so make a narrow, curved valley. Each step is
        corrected for their curvature, at the cost of one more point.

    Returns
    -------
    Solution
    """
    xp, count = backend.xp, start.shape[0]
    rows = row_numbers(backend, 0, count)
    limits = Limits(*(spread_rows(backend, array, count) for array in limits))

    def linearise(x: Array) -> tuple[Array, Array]:
        return _linearise(backend, function, rows, x, limits.high)

    def corrected(trial: Array, expected: Array, columns: Array, reach: Array) -> Array:
        misses = function(rows, trial) - expected
        misses = xp.where(stiff & (xp.abs(misses) < 1e60), misses, 0.0)
        back = _trust_step(backend, xp.where(stiff[:, None], columns, 0.0), misses, reach + _TINY)
        return xp.minimum(xp.maximum(trial + back, limits.low), limits.high)

    correct = None if stiff is None else corrected
    x = xp.minimum(xp.maximum(start, limits.low), limits.high)
    zeros = backend.full((count,), 0.0)
    state = Solution(x, *linearise(x), zeros + 1.0, zeros, zeros)
    finished: list[list[Array]] = []
    while True:
        state = state._replace(status=_verdict(backend, state, limits))
        running, done = split_rows(backend, state.status == float(Status.RUNNING))
        if not running.size:
            return Solution(*join_rows(backend, [*finished, [rows, *state]]))
        if done.size:
            finished.append(pick_rows(backend, [rows, *state], done))
            rows, *fields = pick_rows(backend, [rows, *state], running)
            state, limits = Solution(*fields), Limits(*pick_rows(backend, limits, running))
        state = _iterate(backend, linearise, correct, state, limits.low, limits.high)


def _linearise(
    backend: Backend, function: Residuals, rows: Array, x: Array, high: Array
) -> tuple[Array, Array]:
    """Return residuals and Jacobian from one call; a row that is not finite gets a huge cost."""
    xp, (count, n) = backend.xp, x.shape
    steps = backend.full(x.shape, _DIFFERENCE_STEP)
    steps = xp.where(x + steps > high, -steps, steps)
    moves = backend.asarray(np.eye(n + 1, n, k=-1))
    points = xp.reshape(x[:, None, :] + moves * steps[:, None, :], (count * (n + 1), n))
    owners = xp.take(rows, repeated_rows(backend, count, n + 1), axis=0)
    values = xp.reshape(function(owners, points), (count, n + 1, -1))
    values = xp.where(xp.all(xp.abs(values) < 1e60, axis=(1, 2), keepdims=True), values, 1e60)
    differences = (values[:, 1:, :] - values[:, :1, :]) / steps[:, :, None]
    return values[:, 0, :], xp.matrix_transpose(differences)


def _verdict(backend: Backend, state: Solution, limits: Limits) -> Array:
    xp, status = backend.xp, state.status
    slope = xp.max(xp.abs(state.jacobian), axis=(1, 2))
    flat = slope <= _NO_SLOPE * xp.max(xp.abs(state.residuals), axis=1)
    status = xp.where(flat & (status == float(Status.MINIMUM)), float(Status.FLAT), status)
    exhausted = (status == float(Status.RUNNING)) & (state.iterations >= limits.iterations)
    status = xp.where(exhausted, float(Status.LIMIT), status)
    matched = xp.all(xp.abs(state.residuals) <= limits.negligible, axis=1)
    return xp.where(matched, float(Status.MATCHED), status)


def _iterate(
    backend: Backend,
    linearise: Callable[[Array], tuple[Array, Array]],
    correct: Callable[[Array, Array, Array, Array], Array] | None,
    state: Solution,
    low: Array,
    high: Array,
) -> Solution:
    xp = backend.xp
    x, residuals, jacobian, radius, status, iterations = state

    def blocked(direction: Array) -> Array:
        return ((x <= low) & (direction < 0.0)) | ((x >= high) & (direction > 0.0))

    def step_without(held: Array) -> Array:
        columns = xp.where(held[:, None, :], 0.0, jacobian)
        return xp.where(held, 0.0, _trust_step(backend, columns, residuals, radius))

    held = blocked(-(residuals[:, None, :] @ jacobian)[:, 0, :])
    step = step_without(held)
    if bool(xp.any(blocked(step))):
        step = step_without(held | blocked(step))
    trial = xp.minimum(xp.maximum(x + step, low), high)
    change = (jacobian @ (trial - x)[:, :, None])[:, :, 0]
    predicted = -xp.vecdot(change, 2.0 * residuals + change)
    length = xp.linalg.vector_norm(step, axis=1)
    # A step that a bound cut short says nothing about what is left to gain.
    whole = xp.all(trial == x + step, axis=1)
    if correct is not None:
        columns = xp.where(((trial <= low) | (trial >= high))[:, None, :], 0.0, jacobian)
        trial = correct(trial, residuals + change, columns, length)
    new_residuals, new_jacobian = linearise(trial)
    cost = xp.vecdot(residuals, residuals)
    gained = cost - xp.vecdot(new_residuals, new_residuals)

    poor = (gained <= 0.25 * predicted) | (predicted <= 0.0)
    radius = xp.where(gained > 0.75 * predicted, xp.maximum(radius, 2.0 * length), radius)
    radius = xp.where(poor, 0.3 * length, xp.minimum(radius, _LARGEST_RADIUS))
    spent = whole & (xp.maximum(predicted, xp.abs(gained)) <= _NO_PROGRESS * cost)
    better = gained > 0.0
    return Solution(
        xp.where(better[:, None], trial, x),
        xp.where(better[:, None], new_residuals, residuals),
        xp.where(better[:, None, None], new_jacobian, jacobian),
        radius,
        xp.where(spent | (radius < _SMALLEST_RADIUS), float(Status.MINIMUM), status),
        iterations + 1.0,
    )


def _trust_step(backend: Backend, jacobian: Array, residuals: Array, radius: Array) -> Array:
    """Return the step of at most about `radius` that minimises the linearised cost."""
    xp = backend.xp
    left, singular, right = xp.linalg.svd(jacobian, full_matrices=False)
    # Scaled so that no square overflows or underflows.
    scale = singular[:, :1] + _TINY * (xp.max(xp.abs(residuals), axis=1, keepdims=True) + _TINY)
    singular = singular / scale
    kept = singular > _RANK_CUT
    pull = xp.where(kept, singular * (residuals[:, None, :] @ left)[:, 0, :] / scale, 0.0)
    squares = xp.where(kept, singular * singular, 1.0)
    radius = radius[:, None]
    # Newton's method on 1 / length rises to the damping monotonically from this lower bound.
    damping = xp.maximum(xp.max(xp.abs(pull) / radius - squares, axis=1, keepdims=True), 0.0)
    for _ in range(4):
        parts = (pull / (squares + damping)) ** 2
        squared_length = xp.sum(parts, axis=1, keepdims=True)
        slope = xp.sum(parts / (squares + damping), axis=1, keepdims=True) + 1e-300
        excess = xp.sqrt(squared_length) / radius - 1.0
        damping = damping + xp.maximum(excess, 0.0) * squared_length / slope
    return -((pull / (squares + damping))[:, None, :] @ right)[:, 0, :]
