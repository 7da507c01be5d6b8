"""Laws and curves that models and contracts are made of."""

from gpuloss.laws import (
    combined,
    continuous,
    counts,
    discrete,
    dwell,
    intensity,
    name_hazards,
    semi_markov,
)
from gpuloss.values import Value

LAWS: dict[str, type[Value]] = {
    "poisson": counts.Poisson,
    "binomial": counts.Binomial,
    "negative-binomial": counts.NegativeBinomial,
    "geometric": counts.Geometric,
    "zero-modified": counts.ZeroModified,
    "count-table": counts.CountTable,
    "exponential": continuous.Exponential,
    "gamma": continuous.Gamma,
    "lognormal": continuous.Lognormal,
    "lomax": continuous.Lomax,
    "weibull": continuous.Weibull,
    "erlang": dwell.Erlang,
    "hypoexponential": dwell.Hypoexponential,
    "hyperexponential": dwell.Hyperexponential,
    "by-destination": semi_markov.ByDestination,
    "never": semi_markov.Never,
    "severity-table": discrete.SeverityTable,
    "empirical": discrete.Empirical,
    "mixture": combined.Mixture,
    "layer": combined.Layer,
    "exponential-decay": intensity.ExponentialDecay,
    "flat": intensity.Constant,
    "piecewise-constant": intensity.PiecewiseConstant,
    "piecewise-linear": intensity.PiecewiseLinear,
    "flat-hazards": name_hazards.FlatHazards,
    "hazard-table": name_hazards.HazardTable,
    "hazard-list": name_hazards.HazardList,
}
"""Every law that a job file can name, by its ``kind``."""
