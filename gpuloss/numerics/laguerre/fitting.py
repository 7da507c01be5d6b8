"""The choice of damping, scale and order for a series that is to hold on a whole range."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpuloss.domains import Domain, Real, Whole, refusal
from gpuloss.numerics.laguerre import basis, singularities
from gpuloss.numerics.laguerre.sampling import (
    DAMPING,
    Axis,
    axis_for,
    coefficients,
    complex_array,
    lacking,
    rounding,
    sampled,
)
from gpuloss.numerics.laguerre.windows import Rescaled
from gpuloss.numerics.panels import gauss_rule
from gpuloss_backends.backend import Array, Backend, to_numpy
from gpuloss_backends.chunking import check_result_size
from gpuloss_backends.errors import AccuracyError, warn

SCALE = Real(1e-60, 1e60, batched=False)
DAMPINGS = Real(0.0, 1e60, batched=False)
ORDER = Whole(2, 2**16)

_FIRST_ORDER = 32
# By the number of variables: the highest order that is chosen, and at which a scale is sought.
_LAST_ORDER, _LAST_SEARCH = {1: 4096, 2: 1024}, {1: 512, 2: 128}
_WIDE, _NEAR = 2.0 ** np.arange(-50, 51, 2), 2.0 ** np.array([0, -1, -0.5, 0.5, 1])
# Last terms above this share of the largest one say nothing about the right scale.
_LOST = 1e-2
_ALIASING = 48.0
_CHECKS = 2.0 ** np.arange(-24, 24, 0.5)
_SAMPLES_AT_ONCE = 2**16

Expand: TypeAlias = Callable[[Sequence[Axis]], Array]


class Setting(NamedTuple):
    """What the user fixed for one variable; None is ours to choose."""

    order: int | None
    scale: float | None
    damping: float | None
    horizon: float
    least: int = _FIRST_ORDER


class Fit(NamedTuple):
    """The fields of a series."""

    dagger: Array
    axes: tuple[Axis, ...]
    error: Array
    horizons: tuple[float, ...]


def each(name: str, value: Any, domain: Domain, variables: int) -> list[Any]:
    """Return a checked value or None for each variable; a single one serves them all."""
    values = value if variables > 1 and isinstance(value, list | tuple) else [value] * variables
    if len(values) != variables:
        raise refusal(name, value, "one value, or a pair")
    return [None if item is None else domain.check(name, item) for item in values]


def settings(variables: int, order: Any, scale: Any, damping: Any, horizon: Any) -> list[Setting]:
    """Validate a user's keywords."""
    orders = each("order", order, ORDER, variables)
    if any(n and n % 2 for n in orders):
        raise refusal("order", order, "even")
    horizons = [h or math.inf for h in each("horizon", horizon, SCALE, variables)]
    scales = each("scale", scale, SCALE, variables)
    return list(
        map(Setting, orders, scales, each("damping", damping, DAMPINGS, variables), horizons)
    )


def transform_of(
    backend: Backend, dagger: Array, axes: Sequence[Axis], nodes: Sequence[Array]
) -> Array:
    """Return the transform of a series on the grid of some nodes for each variable."""
    xp, values = backend.xp, backend.xp.astype(dagger, backend.xp.complex128)
    for axis, s in zip(reversed(axes), reversed(nodes), strict=True):
        inverse = 1.0 / (xp.reshape(s, (-1,)) + (axis.scale / 2 - axis.damping))
        z, powers = 1.0 - axis.scale * inverse, inverse[None, :]
        while powers.shape[0] < min(axis.order, 64):
            powers, z = xp.concat([powers, powers * z]), z * z
        total, size = 0.0, powers.shape[0]
        for start in reversed(range(0, axis.order, size)):
            stop = min(start + size, axis.order)
            total = total * z + values[..., start:stop] @ powers[: stop - start, :]
        values = xp.moveaxis(total, -1, -len(axes))
    return values


def grid_coefficients(
    backend: Backend, transform: Callable[..., Any], axes: Sequence[Axis]
) -> Array:
    """Return dagger coefficients by FFT; a grid is sampled a strip at a time."""
    last = complex_array(backend, axes[-1].nodes(half=True))
    if len(axes) == 1:
        return coefficients(backend, sampled(backend, "transform", transform, last), axes)
    first, size = axes[0].nodes(half=False)[:, None], max(1, _SAMPLES_AT_ONCE // last.shape[0])
    strips = []
    for start in range(0, first.size, size):
        nodes = complex_array(backend, first[start : start + size])
        strips.append(sampled(backend, "transform", transform, nodes, last[None, :]))
        check_result_size(math.prod(strips[0].shape[:-2]), [tuple(a.order for a in axes)] * 6)
    return coefficients(backend, backend.xp.concat(strips, axis=-2), axes)


def fit_transform(
    backend: Backend, transform: Callable[..., Any], fixed: Sequence[Setting], tolerance: float
) -> Fit:
    """Expand the function that has a Laplace transform."""
    xp, count = backend.xp, len(fixed)
    if count == 1 and fixed[0].damping is None and (horizon := fixed[0].horizon) < math.inf:
        whole = Rescaled(backend, transform, np.array([horizon]))
        rate = float(np.nan_to_num(singularities.growth(whole)).max(initial=0.0))
        fixed = [fixed[0]._replace(damping=(DAMPING + rate) / horizon)]

    def misfit(dagger: Array, axes: Sequence[Axis]) -> Array:
        """Compare transforms on the real axis, where a part on a far other scale shows."""
        offsets = [axis.scale * _CHECKS[:: 2 * count] for axis in axes]
        shapes = [(-1,)] if count == 1 else [(-1, 1), (1, -1)]
        nodes = [
            complex_array(backend, (axis.damping + offset).reshape(shape))
            for axis, offset, shape in zip(axes, offsets, shapes, strict=True)
        ]
        given = sampled(backend, "transform", transform, *nodes)
        # Far out, a user's formula may have lost its digits.
        weights = [np.minimum(o, a.scale * a.order) for o, a in zip(offsets, axes, strict=True)]
        weight = backend.asarray(functools.reduce(np.multiply.outer, weights))
        return xp.abs(given - transform_of(backend, dagger, axes, nodes)) * weight

    expand = functools.partial(grid_coefficients, backend, transform)
    return fit(backend, expand, fixed, tolerance, misfit)


def fit_function(
    backend: Backend, function: Callable[..., Any], fixed: Setting, tolerance: float
) -> Fit:
    """Expand a function by Gauss's rule on panels in the root of x, where the basis is wavelike."""
    xp = backend.xp

    def damped(axis: Axis, y: np.ndarray) -> Array:
        values = sampled(backend, "density", function, backend.asarray(y / axis.scale))
        factor = backend.asarray(np.exp(-axis.damping / axis.scale * y))
        return xp.where(factor > 0.0, values * factor, 0.0)

    def expand(axes: Sequence[Axis]) -> Array:
        (axis,) = axes
        y, weights = _quadrature(axis.order)
        values = damped(axis, y) * backend.asarray(weights)
        if axis.order <= _LAST_SEARCH[1]:
            return values @ backend.asarray(_basis_at_nodes(axis.order))
        blocks = basis.blocks(backend, axis.order, backend.asarray(y))
        return xp.concat([(values * factor) @ block.T for _, block, factor in blocks], axis=-1)

    def misfit(dagger: Array, axes: Sequence[Axis]) -> Array:
        y = np.geomspace(1e-12, 1e7, 2000)
        return xp.abs(damped(axes[0], y) - basis.summed(backend, dagger, backend.asarray(y)))

    return fit(backend, expand, [fixed], tolerance, misfit)


def _quadrature(order: int) -> tuple[np.ndarray, np.ndarray]:
    end = math.sqrt(4 * order + 30 * order ** (1 / 3) + 80)
    breaks = np.linspace(0, end, order // 4 + 16)
    roots, weights = gauss_rule(np.union1d(breaks, breaks[1] * 0.25 ** np.arange(8)), 20)
    return roots.ravel() ** 2, (2 * roots * weights).ravel()


@functools.lru_cache(maxsize=6)
def _basis_at_nodes(order: int) -> np.ndarray:
    return basis.table(Backend(), order, _quadrature(order)[0]).T


def fit(
    backend: Backend,
    expand: Expand,
    fixed: Sequence[Setting],
    tolerance: float,
    misfit: Callable[[Array, Sequence[Axis]], Array] | None = None,
) -> Fit:
    """Double the orders, with the best scales for each, until the last terms are small.

    `tolerance` is relative to the size of the function. `misfit` gives errors of the damped
    function, found by another route, of shape ``batch + checks``.
    """
    xp, count = backend.xp, len(fixed)
    positions, axes = tuple(range(-count, 0)), [_first_axis(setting) for setting in fixed]
    exponents = [
        a.damping * s.horizon for a, s in zip(axes, fixed, strict=True) if s.horizon < math.inf
    ]
    magnified = math.exp(sum(min(exponent, DAMPING) for exponent in exponents))

    def share(error: Array, dagger: Array) -> np.ndarray:
        size = xp.max(xp.abs(dagger), axis=positions)
        return to_numpy(xp.where(size == 0.0, 0.0, error / size))

    def badness(i: int, scale: float) -> float:
        trial = [a._replace(order=min(a.order, _LAST_SEARCH[count])) for a in axes]
        trial[i] = trial[i]._replace(scale=scale)
        dagger = expand(trial)
        noise = rounding(backend, dagger, count)
        shares = share(lacking(backend, dagger, noise, i - count, count), dagger)
        # At an absurd scale everything underflows, which is no sign of convergence.
        usable = np.isfinite(shares).all() and bool(xp.any(xp.abs(dagger) > 1e-250))
        return float(np.log(shares + 1e-15).max(initial=-99.0)) if usable else math.inf

    def rescale(i: int) -> None:
        for factors in _NEAR, _WIDE, _NEAR:
            scales = axes[i].scale * factors if factors is _NEAR else factors
            found = [badness(i, scale) for scale in scales.tolist()]
            axes[i] = axes[i]._replace(scale=float(scales[np.argmin(found)]))
            if factors is _NEAR and (min(found) < math.log(_LOST) or fixed[i].horizon < math.inf):
                return

    with np.errstate(all="ignore"):
        growing = list(range(count)) * count  # each scale depends a little on the other
        while growing:
            for i in growing:
                unguided = fixed[i].order and fixed[i].horizon == math.inf
                if fixed[i].scale is None and (unguided or axes[i].order <= _LAST_SEARCH[count]):
                    rescale(i)
            dagger = expand(axes)
            noise = rounding(backend, dagger, count)
            parts = [lacking(backend, dagger, noise, position, count) for position in positions]
            wanted = max(tolerance / magnified / count, 1e-13)
            growing = [
                i
                for i, part in enumerate(parts)
                if fixed[i].order is None
                and axes[i].order < _LAST_ORDER[count]
                and not (share(part, dagger) <= wanted).all()
            ]
            for i in growing:
                axes[i] = axes[i]._replace(order=2 * axes[i].order)
        error = sum(parts) + noise
        if misfit is not None:
            found = misfit(dagger, axes)
            error = xp.maximum(error, xp.max(xp.where(xp.isnan(found), 0.0, found), axis=positions))
        if not bool(xp.all(xp.isfinite(error))) or sum(exponents) > 700:
            raise AccuracyError(
                "the function or its transform is not finite where the series needs it; if the "
                "function does not decay, give a horizon, or a shorter one"
            )
        worst = float(share(error, dagger).max(initial=0.0)) * magnified
    if worst > tolerance:
        orders = " × ".join(f"{axis.order:,}" for axis in axes)
        warn(
            f"the Laguerre series converges too slowly: with {orders} terms the estimated relative "
            f"error is {worst:.1e}, above tolerance = {tolerance:g}. The function may have a kink, "
            "a jump, a power of x at 0 or a heavy tail; if it does not decay, give a horizon"
        )
    horizons = tuple(setting.horizon for setting in fixed)
    return Fit(dagger, tuple(axes), error * math.exp(sum(exponents)), horizons)


def _first_axis(fixed: Setting) -> Axis:
    order = fixed.order or max(fixed.least, _FIRST_ORDER)
    usual = (
        axis_for(order, fixed.horizon, _ALIASING)
        if fixed.horizon < math.inf
        else Axis(order, 1.0, 0.0)
    )
    damping = usual.damping if fixed.damping is None else fixed.damping
    return Axis(order, fixed.scale or usual.scale, damping)
