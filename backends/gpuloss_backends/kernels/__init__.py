"""Hot loops, each with one signature and up to three forms."""

from gpuloss_backends.kernels.complex_exp import complex_exp
from gpuloss_backends.kernels.normal_cdf import normal_cdf
from gpuloss_backends.kernels.panjer import panjer_recursion
from gpuloss_backends.kernels.resolvent import resolvent_series
from gpuloss_backends.kernels.thinned_sums import thinned_sums
from gpuloss_backends.kernels.thinning import thinning_candidates
from gpuloss_backends.kernels.uniformization import uniformize

KERNELS = (
    uniformize,
    resolvent_series,
    panjer_recursion,
    thinning_candidates,
    thinned_sums,
    normal_cdf,
    complex_exp,
)

__all__ = [
    "KERNELS",
    "complex_exp",
    "normal_cdf",
    "panjer_recursion",
    "resolvent_series",
    "thinned_sums",
    "thinning_candidates",
    "uniformize",
]
