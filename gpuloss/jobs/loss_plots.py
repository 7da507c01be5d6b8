"""The plots of the command ``loss``."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuloss.distribution import Distribution
from gpuloss.jobs import plots
from gpuloss.jobs.formats import Unit
from gpuloss.models.compound import CompoundDistribution
from gpuloss.models.recovery import RecoveryProcess
from gpuloss.models.regimes import RegimeModel
from gpuloss.models.rounded_lattice import RoundedLattice
from gpuloss_backends.backend import to_numpy
from gpuloss_backends.errors import collect_warnings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POINTS = 400
_BODY_TAIL, _THINNEST_TAIL = 5e-3, 1e-7
_JOINT_COUNTS = 6
_BINS, _COLUMNS = 20, 40
_PLOT_TOLERANCE = 1e-4


def _roughly(query: Callable[[Any], Any], points: Any) -> np.ndarray:
    """Ask without warnings about digits that no plot shows."""
    with collect_warnings():
        return to_numpy(query(points))


def body_and_tail(
    law: Distribution, names: list[str], quantity: str, unit: Unit, figure: "Figure"
) -> None:
    """Draw the distribution function, and the survival function on a logarithmic scale."""
    if isinstance(law, RoundedLattice):  # its steps are too fine to see
        law = law.as_rounded()
    thinnest = max(_THINNEST_TAIL, 200 * float(to_numpy(law.error).max()))
    if isinstance(law, CompoundDistribution):
        thinnest = max(thinnest, 1.01 * float(law.mass_beyond))

    def points(tail: float) -> np.ndarray:
        end = _roughly(law.quantile, max(0.0, 1 - max(tail, thinnest))).max()
        return np.linspace(0, end, _POINTS)

    body, tail = plots.panels(figure, 2)
    for axes, x, query, event in (
        (body, points(_BODY_TAIL), law.cdf, "at most"),
        (tail, points(0.0), law.sf, "more than"),
    ):
        values = np.atleast_2d(_roughly(query, x))
        labels = unit.label(f"{quantity} x"), f"probability of {event} x"
        curves = zip(names, values, strict=True)
        plots.lines(axes, unit.scale * x, curves, labels, drawstyle="steps-post")
    plots.logarithmic(tail, values, floor=thinnest / 10)


def joint_law(model: RegimeModel, horizon: float, figure: "Figure") -> None:
    """Draw the probability of each regime together with a few defaults, against time."""
    times = np.linspace(0, horizon or 1.0, 61)
    joint = to_numpy(model.regimes_and_defaults(times).probabilities)
    for count, axes in enumerate(plots.panels(figure, min(_JOINT_COUNTS, joint.shape[-1]))):
        curves = [(f"regime {j}", joint[:, j, count]) for j in range(model.regimes)]
        plots.lines(axes, times, curves, (plots.TIME, f"P(regime, defaults = {count})"))
    plots.share_legend(figure, figure.axes)


def recovery_histogram(model: RecoveryProcess, horizon: float, figure: "Figure") -> None:
    """Draw the histogram of the recovery rate against time, and its mean and atoms."""
    from matplotlib.colors import LogNorm

    edges, times = np.linspace(0, 1, _BINS + 1), np.linspace(0, horizon or 1.0, _COLUMNS + 1)
    middles = (times[:-1] + times[1:]) / 2
    law = model.replace(tolerance=max(model.tolerance, _PLOT_TOLERANCE)).recovery_rate(middles)
    # The outer bins take in the atoms at no recovery and at full recovery.
    shares = np.diff(_roughly(law.cdf, edges[1:]), axis=1, prepend=0.0)
    histogram, summary = plots.panels(figure, 2)
    mesh = histogram.pcolormesh(
        times, 100 * edges, np.maximum(shares.T, 1e-3), norm=LogNorm(1e-3, 1), cmap="viridis"
    )
    figure.colorbar(mesh, ax=histogram, label="probability of the bin", extend="min")
    histogram.set(xlabel=plots.TIME, ylabel="recovery rate (%)")
    curves = {
        "mean": law.mean(),
        "standard deviation": law.std(),
        "P(nothing recovered)": law.mass_at_zero,
        "P(paid off)": law.mass_at_maximum,
    }
    named = [(name, 100 * to_numpy(values)) for name, values in curves.items()]
    plots.lines(summary, middles, named, (plots.TIME, "recovery rate, or probability (%)"))
    # The curves may lie anywhere from 0 to 100%, so the legend goes above them all.
    summary.legend(loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=2, fontsize="small")
