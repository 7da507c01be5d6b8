"""The greatest common divisor of amounts that were typed as decimals."""

from gpuloss_backends.backend import Array, Backend

_DIGITS = 12


def decimal_unit(backend: Backend, values: Array) -> Array:
    """Return the largest number of which each row holds whole multiples; 0 if there is none.

    `values`, of shape (rows, amounts), has no negative entry.
    """
    xp = backend.xp
    largest = xp.max(values, axis=1, keepdims=True)
    scale = 10.0 ** (_DIGITS - 1.0 - xp.floor(xp.log10(xp.where(largest > 0.0, largest, 1.0))))
    whole = xp.round(values * scale)
    exact = xp.all(xp.abs(whole - values * scale) < 0.01, axis=1, keepdims=True)
    divisor = _greatest_divisor(backend, xp.astype(xp.where(exact, whole, 0.0), xp.int64))
    unit = xp.where(exact, xp.astype(divisor, xp.float64) / scale, 0.0)
    alike = xp.all((values == largest) | (values == 0.0), axis=1, keepdims=True)
    return xp.where(alike, largest, unit)[:, 0]


def _greatest_divisor(backend: Backend, whole: Array) -> Array:
    """Run Euclid's algorithm on whole rows: the least remainder at least halves the candidate."""
    xp = backend.xp
    divisor = xp.maximum(xp.max(whole, axis=1, keepdims=True), 1)
    while bool(xp.any(left := (rest := whole % divisor) > 0)):
        nearest = xp.where(left, xp.minimum(rest, divisor - rest), divisor)
        divisor = xp.min(nearest, axis=1, keepdims=True)
    return divisor
