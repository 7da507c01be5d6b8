"""The plots of semi-Markov shocks: Figures 4 to 7 of Huang and Sumita (2011)."""

from typing import TYPE_CHECKING

import numpy as np

from gpuloss.jobs import plots
from gpuloss.jobs.formats import MONEY, term
from gpuloss.models.semi_markov import SemiMarkovShocks
from gpuloss.models.shocks.lattice import is_rough
from gpuloss_backends.backend import to_numpy
from gpuloss_backends.errors import InputError, collect_warnings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TIMES, _LOSSES, _CURVES = 100, 200, 5
_LEVEL = 0.99
# A rough law is refined to well below its tolerance.
_PLOT_TOLERANCE, _ROUGH_TOLERANCE = 1e-4, 2e-3
_LOSS = MONEY.label("loss x")


def shock_figures(model: SemiMarkovShocks, horizon: float, figure: "Figure") -> None:
    """Draw the atom at zero, the density, the survival function, and the mean loss a year."""
    model = model.replace(
        tolerance=max(model.tolerance, _ROUGH_TOLERANCE if is_rough(model) else _PLOT_TOLERANCE)
    )
    times = np.linspace(0, horizon or 1.0, _TIMES + 1)
    dates = times[_TIMES // _CURVES :: _TIMES // _CURVES]
    atom, density, survival, rate = plots.panels(figure, 4)
    # The report warns of its own figures, and a curve needs only three digits.
    with collect_warnings():
        in_time, at_dates = model.loss(times), model.loss(dates)
        empty = to_numpy(in_time.mass_at_zero)
        reach = to_numpy(at_dates.quantile(1 - (1 - _LEVEL) * (1 - empty[-1])))[-1]
        x = np.linspace(0, reach if 0 < reach < np.inf else 1.0, _LOSSES + 1)
        above, means = to_numpy(at_dates.sf(x)), to_numpy(in_time.mean())
        try:
            where, label = x[1:], "density above zero (per unit of money)"
            heights = to_numpy(at_dates.density(where))
        except InputError:
            where, label = x[5::5] - x[5] / 2, f"probability of a bin of width {x[5]:.3g}"
            heights = -np.diff(above[:, ::5])
    names = list(map(term, dates))
    plots.lines(atom, times, [("", empty)], (plots.TIME, "probability of no loss"))
    plots.lines(density, where, zip(names, heights, strict=True), (_LOSS, label))
    curves = list(zip(names, above, strict=True))
    plots.lines(survival, x, curves, (_LOSS, "probability of more than x"))
    slope, intercept = (
        float(to_numpy(a)) for a in (model.long_run_loss_rate(), model.long_run_intercept())
    )
    exact, later = means[1:] / times[1:], times[1:]
    curves = [("exact", exact), ("asymptotic expansion", slope + intercept / later)]
    curves.append(("long-run rate", np.full(later.size, slope)))
    plots.lines(rate, later, curves, (plots.TIME, "mean loss / time (money a year)"))
    if np.isfinite(slope):  # the expansion runs off to infinity at time 0
        low, high = min(exact.min(), slope), max(exact.max(), slope)
        margin = max(0.3 * (high - low), 1e-3 * high) or 1.0
        rate.set_ylim(low - margin, high + margin)
    else:
        rate.set_title("the mean loss is infinite")
