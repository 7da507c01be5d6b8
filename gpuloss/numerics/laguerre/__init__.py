"""The Laguerre transform: functions on x ≥ 0 as series in ``l_n(x) = exp(-x / 2) L_n(x)``.

Convolution, integration and Laplace inversion become arithmetic on the coefficients.
"""

from gpuloss.numerics.laguerre.constructors import (
    erlang,
    exponential,
    from_bivariate_transform,
    from_density,
    from_transform,
    functions,
)
from gpuloss.numerics.laguerre.inversion import Inversion, invert, invert_laplace
from gpuloss.numerics.laguerre.series import BivariateSeries, Series

__all__ = [
    "BivariateSeries",
    "Inversion",
    "Series",
    "erlang",
    "exponential",
    "from_bivariate_transform",
    "from_density",
    "from_transform",
    "functions",
    "invert",
    "invert_laplace",
]
