"""The ways to a series: from a transform, from a function, and from closed forms."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpuloss.domains import TOLERANCE, Real, Whole
from gpuloss.numerics.laguerre import basis, fitting
from gpuloss.numerics.laguerre.inversion import FUNCTION
from gpuloss.numerics.laguerre.sampling import Axis
from gpuloss.numerics.laguerre.series import POINTS, BivariateSeries, Series
from gpuloss_backends.backend import Array
from gpuloss_backends.chunking import check_result_size
from gpuloss_backends.selector import current_backend

_RATE = Real(1e-12, 1e12)


def functions(order: int, x: Any) -> Array:
    """Return the Laguerre functions ``exp(-x / 2) L_n(x)`` for n below `order`.

    Parameters
    ----------
    order : int
        Up to 65,536.
    x : float or array_like
        From 0 up.

    Returns
    -------
    array, shape ``x.shape + (order,)``
    """
    order = Whole(1, fitting.ORDER.high).check("order", order)
    backend, points = current_backend(), np.asarray(POINTS.check("x", x))
    check_result_size(points.size, [(order,)])
    with backend.activate():
        table = basis.table(backend, order, backend.asarray(points.ravel()))
        return backend.xp.reshape(table.T, (*points.shape, order))


def from_transform(
    transform: Callable[..., Any],
    *,
    horizon: float | None = None,
    tolerance: float = 1e-10,
    order: int | None = None,
    scale: float | None = None,
    damping: float | None = None,
) -> Series:
    """Return the series of a real function from its Laplace transform, by FFT.

    Parameters
    ----------
    transform : callable
        Takes a complex backend vector s, and returns the shape ``batch + s.shape``.
    horizon : float, optional
        The largest x at which the series is to hold. A function that does not decay needs one.
    tolerance : float, default 1e-10
        The error to accept, relative to the size of the function. An `AccuracyWarning` says when
        it is missed.
    order, scale, damping : optional
        Chosen for the whole batch unless they are given. The order is even; at most 4,096 is
        chosen, and 65,536 may be given.
    """
    fixed = fitting.settings(1, order, scale, damping, horizon)
    return _made(
        Series, fitting.fit_transform, FUNCTION.check("transform", transform), fixed, tolerance
    )


def from_bivariate_transform(
    transform: Callable[..., Any],
    *,
    horizon: Any = None,
    tolerance: float = 1e-10,
    order: Any = None,
    scale: Any = None,
    damping: Any = None,
) -> BivariateSeries:
    """Return the series of a real function of x and y from its double Laplace transform.

    Parameters
    ----------
    transform : callable
        ``transform(r, s)`` takes a complex column and row, and returns ``batch + (r, s)``.
    horizon, tolerance, order, scale, damping : optional
        As in `from_transform`. All but `tolerance` may be pairs, with None for either variable.
        Up to a horizon the function must not grow exponentially, unless `damping` is given.
    """
    fixed = fitting.settings(2, order, scale, damping, horizon)
    function = FUNCTION.check("transform", transform)
    return _made(BivariateSeries, fitting.fit_transform, function, fixed, tolerance)


def from_density(
    density: Callable[..., Any],
    *,
    horizon: float | None = None,
    tolerance: float = 1e-10,
    order: int | None = None,
    scale: float | None = None,
    damping: float | None = None,
) -> Series:
    """Return the series of a density, or of any real function, by quadrature.

    Parameters
    ----------
    density : callable
        Takes a backend vector x > 0, and returns the shape ``batch + x.shape``.
    horizon, tolerance, order, scale, damping : optional
        As in `from_transform`.
    """
    (fixed,) = fitting.settings(1, order, scale, damping, horizon)
    return _made(Series, fitting.fit_function, FUNCTION.check("density", density), fixed, tolerance)


def exponential(rate: Any, **options: Any) -> Series:
    """Return the series of the density ``rate exp(-rate x)``; see `erlang`."""
    return erlang(1, rate, **options)


def erlang(
    shape: int,
    rate: Any,
    *,
    tolerance: float = 1e-10,
    order: int | None = None,
    scale: float | None = None,
) -> Series:
    """Return the series of the density of `shape` exponential stages, from its closed form.

    Parameters
    ----------
    shape : int
        From 1 to 1,000.
    rate : float or array_like, shape ``batch``
        Of each stage.
    tolerance, order, scale : optional
        As in `from_transform`.
    """
    stages, rates = Whole(1, 1000).check("shape", shape), np.asarray(_RATE.check("rate", rate))
    backend = current_backend()
    xp = backend.xp

    def convolved(one: Array, two: Array) -> Array:
        size = 2 * one.shape[-1]
        spectrum = xp.fft.rfft(one, n=size, axis=-1) * xp.fft.rfft(two, n=size, axis=-1)
        return xp.fft.irfft(spectrum, n=size, axis=-1)[..., : size // 2]

    def expand(axes: Sequence[Axis]) -> Array:
        (axis,) = axes
        check_result_size(rates.size, [(axis.order,)] * 8)
        own = backend.asarray(rates[..., None])
        first, ratio = own / (own + axis.scale / 2), (own - axis.scale / 2) / (own + axis.scale / 2)
        dagger = first * ratio ** backend.arange(0, axis.order)
        sharp = xp.concat([first, dagger[..., 1:] - dagger[..., :-1]], axis=-1)
        for bit in range((stages - 1).bit_length()):
            if (stages - 1) >> bit & 1:
                dagger = convolved(dagger, sharp)
            sharp = convolved(sharp, sharp)
        return axis.scale * dagger

    fixed = fitting.settings(1, order, scale, None, None)
    if scale is None and rates.size:
        # The two extreme rates then converge alike; equal rates give a finite series.
        fixed = [fixed[0]._replace(scale=2 * math.sqrt(rates.min() * rates.max()))]
    if order is None:
        fixed = [fixed[0]._replace(least=2 * stages)]
    return _made(Series, fitting.fit, expand, fixed, tolerance)


def _made(
    kind: Any, fit: Callable[..., fitting.Fit], source: Any, fixed: Any, tolerance: float
) -> Any:
    backend = current_backend()
    with backend.activate():
        return kind._of(
            backend, fit(backend, source, fixed, TOLERANCE.check("tolerance", tolerance))
        )
