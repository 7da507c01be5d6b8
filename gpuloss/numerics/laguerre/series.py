"""Laguerre series in one and two variables, and their calculus."""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from gpuloss.domains import Real, Whole, not_allowed, refusal
from gpuloss.numerics.laguerre import basis, fitting
from gpuloss.numerics.laguerre.sampling import Axis, along, complex_array, rounding
from gpuloss_backends.backend import Array, Backend, Shape
from gpuloss_backends.chunking import check_result_size
from gpuloss_backends.errors import InputError, warn
from gpuloss_backends.selector import current_backend

POINTS = Real(0.0, 1e100)
_COEFFICIENT = 1e300
_POWER = Whole(0, 16)
_DOUBTFUL_MOMENT = 1e-6


class _Expansion:
    """What is the same for any number of variables, which are the last axes of `dagger`."""

    _variables: ClassVar[int]

    def __init__(self, dagger: Any, *, scale: Any = 1.0, damping: Any = 0.0) -> None:
        backend, count = current_backend(), self._variables
        values = Real(-_COEFFICIENT, _COEFFICIENT, axes=count).check("coefficients", dagger)
        scales = fitting.each("scale", scale, fitting.SCALE, count)
        dampings = fitting.each("damping", damping, fitting.DAMPINGS, count)
        if None in scales + dampings:
            raise refusal("scale or damping", None, "a number")
        axes = tuple(map(Axis, values.shape[-count:], scales, dampings))
        with backend.activate():
            error = backend.full(values.shape[:-count], 0.0)
            self._set(
                backend, fitting.Fit(backend.asarray(values), axes, error, (math.inf,) * count)
            )

    def _set(self, backend: Backend, fit: fitting.Fit) -> None:
        self._backend = backend
        self.dagger, self._axes, self.error, self._horizons = fit

    @classmethod
    def _of(cls, backend: Backend, fit: fitting.Fit) -> Self:
        series = object.__new__(cls)
        series._set(backend, fit)
        return series

    @classmethod
    def from_sharp(cls, sharp: Any, *, scale: Any = 1.0, damping: Any = 0.0) -> Self:
        """Return the series whose dagger coefficients are the running sums of `sharp`."""
        series = cls(sharp, scale=scale, damping=damping)
        with series._backend.activate():
            for position in series._positions():
                series.dagger = series._backend.xp.cumulative_sum(series.dagger, axis=position)
        return series

    @property
    def shape(self) -> Shape:
        """The batch shape; that of a matrix-valued series ends with its rows and columns."""
        return tuple(self.dagger.shape[: -self._variables])

    @property
    def sharp(self) -> Array:
        """The differences of `dagger` along each variable, in its shape."""
        with self._backend.activate():
            return self._differenced(self.dagger)

    @property
    def order(self) -> Any:
        """The number of terms; a pair for two variables."""
        return self._plain([axis.order for axis in self._axes])

    @property
    def scale(self) -> Any:
        """The factor on the argument of the Laguerre functions; a pair for two variables."""
        return self._plain([axis.scale for axis in self._axes])

    @property
    def damping(self) -> Any:
        """The rate of growth that was taken out of the function; a pair for two variables."""
        return self._plain([axis.damping for axis in self._axes])

    def __repr__(self) -> str:
        settings = f"order={self.order}, scale={self.scale}, damping={self.damping}"
        return f"<{type(self).__name__} of shape {self.shape}: {settings}>"

    def convolve(self, other: Self, *, matrix: bool = False) -> Self:
        """Return the convolution with another series, by FFT.

        Parameters
        ----------
        other : series of the same class
            Batch axes broadcast. If its scale or damping differs, both are expanded anew.
        matrix : bool, default False
            Whether the last two batch axes multiply as matrices, and not entry by entry.
        """
        if type(other) is not type(self) or other._backend.name != self._backend.name:
            raise refusal("other", other, f"a {type(self).__name__} on {self._backend.name}")
        backend, xp, count = self._backend, self._backend.xp, self._variables
        product = _product(backend, self.shape, other.shape, count, matrix)
        horizons = tuple(map(min, self._horizons, other._horizons))
        with backend.activate():
            if [axis[1:] for axis in self._axes] == [axis[1:] for axis in other._axes]:
                pairs = zip(self._axes, other._axes, strict=True)
                axes = tuple(one._replace(order=one.order + two.order) for one, two in pairs)
                sizes = {"s": [axis.order for axis in axes], "axes": list(self._positions())}
                spectra = (xp.fft.rfftn(series.dagger, **sizes) for series in (self, other))
                dagger = self._differenced(xp.fft.irfftn(product(*spectra), **sizes))
                dagger = dagger / math.prod(axis.scale for axis in axes)
                own = rounding(backend, dagger, count)
            else:
                dampings = [
                    max(a.damping, b.damping) for a, b in zip(self._axes, other._axes, strict=True)
                ]
                settings = [
                    fitting.Setting(None, None, damping, horizon)
                    for damping, horizon in zip(dampings, horizons, strict=True)
                ]
                dagger, axes, own, _ = fitting.fit_transform(
                    backend,
                    lambda *s: product(self._transform(s), other._transform(s)),
                    settings,
                    1e-11,
                )
            pad = (..., *(None,) * count)
            inherited = product(self.error[pad], other._mass(horizons)[pad])
            inherited = inherited + product(self._mass(horizons)[pad], other.error[pad])
            error = own + inherited[(..., *(0,) * count)]
        return self._of(backend, fitting.Fit(dagger, axes, error, horizons))

    def _plain(self, values: list[Any]) -> Any:
        return tuple(values) if values[1:] else values[0]

    def _positions(self) -> range:
        return range(-self._variables, 0)

    def _differenced(self, dagger: Array) -> Array:
        for position in self._positions():
            first, later, earlier = (
                along(dagger, position, terms) for terms in (slice(1), slice(1, None), slice(-1))
            )
            dagger = self._backend.xp.concat([first, later - earlier], axis=position)
        return dagger

    def _transform(self, nodes: Sequence[Array]) -> Array:
        return fitting.transform_of(self._backend, self.dagger, self._axes, nodes)

    def _mass(self, horizons: Sequence[float]) -> Array:
        """Estimate the integral of the absolute value, up to any horizons."""
        points, weights = [], []
        for axis, horizon in zip(self._axes, horizons, strict=True):
            end = min(horizon, (4 * axis.order + 40) / axis.scale)
            roots = np.linspace(0, math.sqrt(end), 65)
            points.append((roots[:-1] + roots[1] / 2) ** 2)
            weights.append(np.diff(roots**2))
        mass = self._backend.xp.abs(self._values(points))
        for weight in reversed(weights):
            mass = mass @ self._backend.asarray(weight)
        return mass

    def _at(self, **named: Any) -> Array:
        points = [np.asarray(POINTS.check(name, x)) for name, x in named.items()]
        shape = sum((x.shape for x in points), ())
        check_result_size(math.prod(self.shape), [shape])
        for name, x, horizon in zip(named, points, self._horizons, strict=True):
            if x.max(initial=0.0) > horizon * (1 + 1e-12):
                raise refusal(name, x.max(), f"at most the series' horizon, {horizon:g}")
        with self._backend.activate():
            values = self._values([x.ravel() for x in points])
            return self._backend.xp.reshape(values, self.shape + shape)

    def _values(self, points: Sequence[np.ndarray]) -> Array:
        backend, values = self._backend, self.dagger
        for axis, x in zip(reversed(self._axes), reversed(points), strict=True):
            y, growth = backend.asarray(axis.scale * x), axis.damping / axis.scale
            values = backend.xp.moveaxis(basis.summed(backend, values, y, growth), -1, -len(points))
        return values

    def _integrated(self, dagger: Array, position: int) -> Array:
        xp, axis = self._backend.xp, self._axes[position]
        if axis.damping or self._horizons[position] < math.inf:
            reason = "an integral to infinity needs a series made with no horizon and no damping"
            raise not_allowed("damping", axis.damping, reason)
        tail = basis.tail_coefficients(self._backend, xp.moveaxis(dagger, position, -1))
        return xp.moveaxis(tail, -1, position) / axis.scale

    def _tail(self, position: int) -> Self:
        axis = self._axes[position]
        with self._backend.activate():
            # The terms that the series lacks reach about as far as its last one does.
            error = self.error * (4 * axis.order / axis.scale)
            fit = fitting.Fit(
                self._integrated(self.dagger, position), self._axes, error, self._horizons
            )
        return self._of(self._backend, fit)

    def _moment(self, powers: Sequence[Any]) -> Array:
        backend, xp, summed = self._backend, self._backend.xp, tuple(self._positions())
        with backend.activate():
            terms, shorter = self.dagger, self.dagger
            for position, power in zip(summed, powers, strict=True):
                order = self._axes[position].order
                kept = backend.asarray(np.arange(order) < order - max(order // 8, 1))
                shorter = shorter * kept[(..., *(None,) * (-1 - position))]
                for step in range(_POWER.check("power", power) + 1):
                    terms, shorter = (
                        max(step, 1) * self._integrated(d, position) for d in (terms, shorter)
                    )
            moment, size = xp.sum(terms, axis=summed), xp.sum(xp.abs(terms), axis=summed)
            doubt = xp.abs(moment - xp.sum(shorter, axis=summed))
            if bool(xp.any((doubt > _DOUBTFUL_MOMENT * size) & (self.error > 0.0))):
                warn(
                    "the moment depends on the last terms of the series, so it has fewer than six "
                    "digits; the function's tail is too heavy, or the power too high"
                )
            return moment


def _product(
    backend: Backend, one: Shape, two: Shape, variables: int, matrix: bool
) -> Callable[[Array, Array], Array]:
    """Return the product of two arrays whose last axes are the variables."""
    fits = not matrix or (min(len(one), len(two)) >= 2 and one[-1] == two[-2])
    pairs = zip(one[::-1][2 * matrix :], two[::-1][2 * matrix :], strict=False)
    if not (fits and all(a == b or 1 in (a, b) for a, b in pairs)):
        how = "multiply as matrices" if matrix else "broadcast"
        raise InputError(f"series of the shapes {one} and {two} do not {how}")
    if not matrix:
        return backend.xp.multiply
    rest, whole = (slice(None),) * variables, slice(None)

    def product(left: Array, right: Array) -> Array:
        inner = (slice(k, k + 1) for k in range(one[-1]))
        return sum(left[(..., k, *rest)] * right[(..., k, whole, *rest)] for k in inner)

    return product


class Series(_Expansion):
    """A batch of functions ``exp(damping x) sum(dagger[n] l_n(scale x))`` on x ≥ 0.

    Parameters
    ----------
    dagger : array_like, shape ``batch + (order,)``
        A matrix-valued series has its rows and columns as the last two batch axes.
    scale : float, default 1
    damping : float, default 0

    Attributes
    ----------
    dagger : array
    error : array, shape ``batch``
        The estimated absolute error of a value; 0 for coefficients that were given.
    """

    _variables = 1

    def __call__(self, x: Any) -> Array:
        """Return the values, of shape ``batch + x.shape``."""
        return self._at(x=x)

    def transform(self, s: Any) -> Array:
        """Return the Laplace transform at `s` with Re s ≥ damping: complex, ``batch + s.shape``."""
        backend, nodes = self._backend, np.asarray(s)
        if (
            nodes.dtype.kind not in "iufc"
            or not (np.isfinite(nodes) & (nodes.real >= self.damping)).all()
        ):
            raise refusal("s", s, f"finite numbers with a real part of at least {self.damping:g}")
        with backend.activate():
            values = self._transform([complex_array(backend, nodes.ravel())])
            return backend.xp.reshape(values, self.shape + nodes.shape)

    def tail(self) -> Self:
        """Return the series of the integral from x to infinity."""
        return self._tail(-1)

    def moment(self, power: int) -> Array:
        """Return the integral of ``x**power`` times the function, of shape ``batch``."""
        return self._moment([power])


class BivariateSeries(_Expansion):
    """A batch of functions of x, y ≥ 0 that are a `Series` in each.

    Parameters
    ----------
    dagger : array_like, shape ``batch + (order in x, order in y)``
    scale, damping : float or pair of floats, default 1 and 0

    Attributes
    ----------
    dagger : array
    error : array, shape ``batch``
        The estimated absolute error of a value; 0 for coefficients that were given.
    """

    _variables = 2

    def __call__(self, x: Any, y: Any) -> Array:
        """Return the values on a grid, of shape ``batch + x.shape + y.shape``."""
        return self._at(x=x, y=y)

    def tail(self, variable: int) -> Self:
        """Return the series of the integral to infinity over x (0) or over y (1)."""
        return self._tail(Whole(0, 1).check("variable", variable) - 2)

    def moment(self, x_power: int, y_power: int) -> Array:
        """Return the integral of the function times both powers, of shape ``batch``."""
        return self._moment([x_power, y_power])
