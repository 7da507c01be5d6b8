"""Hot loops, each with one signature and up to three forms."""

from gpuloss_backends.kernels.barycentric import barycentric_sums
from gpuloss_backends.kernels.binomial_runs import binomial_runs
from gpuloss_backends.kernels.complex_exp import complex_exp
from gpuloss_backends.kernels.factor_map import factor_map
from gpuloss_backends.kernels.factor_recursion import factor_recursion
from gpuloss_backends.kernels.frailty_pair import frailty_pair
from gpuloss_backends.kernels.grid_resolvent import grid_resolvent_series
from gpuloss_backends.kernels.grid_totals import grid_totals
from gpuloss_backends.kernels.grid_uniformization import uniformize_grid
from gpuloss_backends.kernels.lognormal_tail import lognormal_tail
from gpuloss_backends.kernels.mapped_nodes import mapped_nodes
from gpuloss_backends.kernels.name_effects import name_effects
from gpuloss_backends.kernels.normal_cdf import normal_cdf
from gpuloss_backends.kernels.normal_threshold import normal_threshold
from gpuloss_backends.kernels.panjer import panjer_recursion
from gpuloss_backends.kernels.resolvent import resolvent_series
from gpuloss_backends.kernels.swap_legs import swap_legs
from gpuloss_backends.kernels.thinned_sums import thinned_sums
from gpuloss_backends.kernels.thinning import thinning_candidates
from gpuloss_backends.kernels.tilted_sum import tilted_sum
from gpuloss_backends.kernels.uniformization import uniformize

KERNELS = (
    uniformize,
    swap_legs,
    resolvent_series,
    uniformize_grid,
    grid_resolvent_series,
    grid_totals,
    panjer_recursion,
    thinning_candidates,
    thinned_sums,
    normal_cdf,
    lognormal_tail,
    complex_exp,
    tilted_sum,
    normal_threshold,
    factor_map,
    mapped_nodes,
    factor_recursion,
    name_effects,
    barycentric_sums,
    binomial_runs,
    frailty_pair,
)

__all__ = [
    "KERNELS",
    "barycentric_sums",
    "binomial_runs",
    "complex_exp",
    "factor_map",
    "factor_recursion",
    "frailty_pair",
    "grid_resolvent_series",
    "grid_totals",
    "lognormal_tail",
    "mapped_nodes",
    "name_effects",
    "normal_cdf",
    "normal_threshold",
    "panjer_recursion",
    "resolvent_series",
    "swap_legs",
    "thinned_sums",
    "thinning_candidates",
    "tilted_sum",
    "uniformize",
    "uniformize_grid",
]
