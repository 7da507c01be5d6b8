"""The Laguerre functions ``exp(-x / 2) L_n(x)``, at any order and argument.

The polynomials overflow where the exponential underflows, so each point carries a logarithmic
size of its own, which is brought up to date after every block of orders.
"""

from collections.abc import Iterator

from gpuloss_backends.backend import Array, Backend

BLOCK = 16
# A block grows by at most this to the power BLOCK; every function is zero long before.
_FARTHEST = 1e15


def blocks(
    backend: Backend, order: int, x: Array, growth: float = 0.0
) -> Iterator[tuple[slice, Array, Array]]:
    """Yield some orders, an array (orders,) + x.shape, and the factor of x.shape that it lacks.

    Their product is ``exp(growth * x)`` times the functions. The array is reused.
    """
    xp = backend.xp
    x = xp.minimum(x, _FARTHEST)
    log_size = x * (growth - 0.5)
    # Carrying n (L_n - L_{n-1}), and not L_{n-1}, keeps the digits of a small x.
    value, rise = xp.ones_like(x), xp.zeros_like(x)
    block = backend.empty((min(BLOCK, order), *x.shape))
    for start in range(0, order, BLOCK):
        stop = min(start + BLOCK, order)
        for n in range(start, stop):
            block[n - start, ...] = value
            rise -= x * value
            value += rise * (1.0 / (n + 1))
        yield slice(start, stop), block[: stop - start, ...], xp.exp(log_size)
        if stop < order:
            size = xp.abs(value) + xp.abs(rise) * (1.0 / stop)
            value, rise, log_size = value / size, rise / size, log_size + xp.log(size)


def table(backend: Backend, order: int, x: Array, growth: float = 0.0) -> Array:
    """Return ``exp(growth * x)`` times the first `order` functions: (order,) + x.shape."""
    values = backend.empty((order, *x.shape))
    for orders, block, factor in blocks(backend, order, x, growth):
        values[orders, ...] = block * factor
    return values


def summed(backend: Backend, dagger: Array, x: Array, growth: float = 0.0) -> Array:
    """Return ``exp(growth * x)`` times a series (..., order) at x (points,): (..., points)."""
    total = backend.full((*dagger.shape[:-1], x.shape[0]), 0.0)
    for orders, block, factor in blocks(backend, dagger.shape[-1], x, growth):
        total += (dagger[..., orders] @ block) * factor
    return total


def tail_coefficients(backend: Backend, dagger: Array) -> Array:
    """Return the coefficients of the integral from x to infinity, along the last axis."""
    xp = backend.xp
    signs = 1.0 - 2.0 * (backend.arange(0, dagger.shape[-1]) % 2.0)
    from_here = xp.flip(xp.cumulative_sum(xp.flip(dagger * signs, axis=-1), axis=-1), axis=-1)
    return 4.0 * signs * from_here - 2.0 * dagger
