"""A random sum on a lattice by Panjer's recursion (1981)."""

from collections.abc import Callable

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.chunking import spread_rows
from gpuloss_backends.errors import InputError
from gpuloss_backends.kernels import panjer_recursion

MAX_PRODUCTS = 10**11
_EPSILON = 2.0**-52
# Claims that together have less than this chance to occur are left out.
_NEGLIGIBLE = 1e-18
# A recursion longer than this leaves out as much as a tenth of the tolerance.
_MANY_PRODUCTS = 10**10


def compound_by_panjer(
    backend: Backend,
    coefficients: tuple[Array, Array, Array],
    claims: Array,
    tails: Array,
    tolerance: float,
    by_fft: Callable[[], tuple[Array, Array]],
) -> tuple[Array, Array]:
    """Return the probabilities (rows, points) of the sum, and their summed error (rows,).

    Parameters
    ----------
    backend : Backend
    coefficients : tuple of array
        a, b and log P(sum = 0), each (rows or 1,), with a and b adjusted for claims of zero.
    claims : array, shape (rows or 1,)
        The expected number of claims.
    tails : array, shape (rows or 1, points)
        The probability that one claim passes each point.
    tolerance : float
    by_fft : callable
        Gives the same result by FFT. With a < 0, as for a binomial count, the recursion can be
        unstable, and its result is kept only where the FFT confirms it.
    """
    xp, points = backend.xp, tails.shape[1]
    rows = coefficients[2].shape[0]  # it depends on every parameter
    a, b, log_first = (spread_rows(backend, array, rows) for array in coefficients)
    larger = (tails - tails[:, -1:]) * claims[:, None]
    for negligible in _NEGLIGIBLE, tolerance / 10:
        matters = xp.any(larger > negligible, axis=0)
        support = min(points, 2 + int(xp.sum(xp.astype(matters, xp.int64))))
        if points * support <= _MANY_PRODUCTS:
            break
    if points * support > MAX_PRODUCTS:
        raise InputError(
            f"Panjer's recursion on {points:,} points would take {points * support:.0e} products, "
            f"and the limit is {MAX_PRODUCTS:.0e}; use method='fft', or fewer points"
        )
    masses = backend.full((rows, support), 0.0)
    masses[:, 1:] = tails[:, : support - 1] - tails[:, 1:support]
    law = panjer_recursion(backend, a, b, masses, log_first, points)
    # Each claim on the way to a point adds its rounding, and so does the first term's exponent.
    steps = xp.minimum(claims * tails[:, 0], float(points))
    error = _EPSILON * (16.0 + points**0.5 + steps - 2.0 * log_first) * xp.sum(xp.abs(law), axis=1)
    error = error + _EPSILON + xp.abs(larger[:, support - 1])
    if not bool(xp.any(a < 0.0)):
        return law, error
    check, check_error = by_fft()
    distance = xp.sum(xp.abs(law - check), axis=1)
    confirmed = distance <= check_error / 2
    kept = xp.where(confirmed[:, None], xp.maximum(law, 0.0), check)
    return kept, check_error + xp.where(confirmed, distance, 0.0)
