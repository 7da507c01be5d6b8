"""What a sweep does at each point: price, calibrate, or take risk figures."""

import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gpuloss.calibration.calibrate import ERRORS, calibrate
from gpuloss.calibration.fit import Fit
from gpuloss.calibration.free import FreeParameters
from gpuloss.distribution import BELOW_ONE
from gpuloss.domains import Choice
from gpuloss.jobs.quantities import LEVELS, NO_QUOTES, checked_quantity, distribution_of, has_times
from gpuloss.jobs.sweep.case import HOST, TERMS, Case, flattened
from gpuloss.models.dates import checked_times
from gpuloss.pricing.book import Book
from gpuloss.pricing.instruments import labels
from gpuloss.pricing.prices import WIPED_OUT, Prices, least_annuity, price
from gpuloss.values import named_parameters
from gpuloss_backends.backend import to_numpy
from gpuloss_backends.errors import AccuracyError, InputError, unknown_name

_INACCURATE = "the estimated error is above the model's tolerance"
_UNKNOWN_BYTES = 2**22


class Figures(NamedTuple):
    """A task's results for some points.

    Attributes
    ----------
    columns : dict
        Host arrays that broadcast to (points, rows of a point).
    faults : list of tuple
        A mask that broadcasts to (points,), and the status of the points that it marks.
    """

    columns: dict[str, Any]
    faults: list[tuple[Any, str]]


class Task(ABC):
    """The work at each point. Making one checks all that no point can change.

    Attributes
    ----------
    figures : list of str
        The columns of numbers; those among `flags` are true or false.
    point_bytes : int
        The working memory of one point.
    """

    name: ClassVar[str]
    options: ClassVar[tuple[str, ...]]
    flags: ClassVar[tuple[str, ...]] = ()
    # The points in a part: enough to repay a call, and few enough to be quickly redone.
    part_sizes: ClassVar[tuple[int, int]] = (64, 2**14)

    figures: list[str]
    point_bytes: int

    @abstractmethod
    def __init__(self, cases: Sequence[Case], options: dict[str, Any]) -> None: ...

    @abstractmethod
    def labels(self, case: Case) -> dict[str, np.ndarray]:
        """Return the columns that tell the rows of one point apart."""

    @abstractmethod
    def run(self, case: Case, points: int) -> Figures:
        """Compute a case whose batch has the shape (points,), or ()."""


class Price(Task):
    """A row for each instrument, beside its quote if it has one."""

    name = "price"
    options: ClassVar[tuple[str, ...]] = ("rate", *TERMS, "errors")
    _FIELDS = ("spread", "upfront", "protection_leg", "annuity")

    def __init__(self, cases: Sequence[Case], options: dict[str, Any]) -> None:
        books = [Book(case.model, case.instruments, **case.terms) for case in cases]
        errors = ERRORS.check("errors", options.get("errors", "relative"))
        self._relative = errors == "relative"
        self.point_bytes = max(
            b.row_bytes(HOST, c.model) for b, c in zip(books, cases, strict=True)
        )
        self.figures = ["maturity", *self._FIELDS, "expected_loss", "error"]
        if any(case.quotes for case in cases):
            self.figures += ["market", "residual", "cost"]

    def labels(self, case: Case) -> dict[str, np.ndarray]:
        """Name each instrument."""
        found = {
            end: np.array([getattr(instrument, end, math.nan) for instrument in case.instruments])
            for end in ("attach", "detach")
        }
        return {
            "tranche": np.array(labels(case.instruments, case.model._loss_is_fraction)),
            **found,
        }

    def run(self, case: Case, points: int) -> Figures:
        """Price."""
        return self._of_prices(
            case, price(case.model, case.instruments, rate=case.curve, **case.terms)
        )

    def _of_prices(self, case: Case, prices: Prices) -> Figures:
        book, error = prices._book, to_numpy(prices.error)
        columns = {field: to_numpy(getattr(prices, field)) for field in self._FIELDS}
        maturities = book.maturities()
        last = np.arange(maturities.size), book.dates.searchsorted(maturities)
        columns |= {"maturity": maturities, "error": error[..., None]}
        columns["expected_loss"] = to_numpy(prices.expected_loss)[..., *last]
        if case.quotes:
            columns |= self._against_market(case, columns)
        wiped_out = columns["annuity"].min(axis=-1) < least_annuity(book, error)
        return Figures(
            columns, [(error > case.model.tolerance, _INACCURATE), (wiped_out, WIPED_OUT)]
        )

    def _against_market(self, case: Case, prices: dict[str, Any]) -> dict[str, Any]:
        shape = np.broadcast_shapes((*case.batch_shape, 1), prices["spread"].shape)
        market, residual = np.full((2, *shape), np.nan)
        cost = np.zeros(shape[:-1])
        for i, quote in case.quotes.items():
            market[..., i], residual[..., i] = quote.value, prices[quote.kind][..., i] - quote.value
            size = np.where(quote.value == 0, 1.0, quote.value) if self._relative else 1.0
            cost += quote.weight * (residual[..., i] / size) ** 2
        return {"market": market, "residual": residual, "cost": cost[..., None]}


class Calibrate(Price):
    """The rows of `Price` under the fitted model, with its parameters."""

    name = "calibrate"
    options = tuple(inspect.signature(calibrate).parameters)[2:]
    flags = ("converged", "identified")
    part_sizes = (16, 512)

    def __init__(self, cases: Sequence[Case], options: dict[str, Any]) -> None:
        super().__init__(cases, options)
        if "free" not in options:
            raise InputError("free is missing: it names the parameters to fit")
        self._options = options
        fitted: dict[str, None] = {}
        for case in cases:
            if not case.quotes:
                raise InputError(NO_QUOTES)
            self._fit(case, np.empty(0))  # checks every option, and fits nothing
            fitted |= dict.fromkeys(FreeParameters("free", case.model, options["free"]).names)
        self.figures += [*self.flags, "iterations", *(f"fitted.{name}" for name in fitted)]

    def run(self, case: Case, points: int) -> Figures:
        """Fit, and price."""
        fit = self._fit(case, case.curve)
        prices = fit.prices
        if len(fit.quotes) < len(case.entries):
            prices = price(fit.model, case.instruments, rate=case.curve, **case.terms)
        columns, faults = self._of_prices(case, prices)
        for name in "cost", *self.flags, "iterations":
            columns[name] = to_numpy(getattr(fit, name))[..., None]
        free = FreeParameters("free", case.model, self._options["free"])
        values = free.read(HOST, flattened(fit.model), points)
        columns |= {f"fitted.{name}": values[:, i, None] for i, name in enumerate(free.names)}
        return Figures(columns, [*fit._failures(), *faults])

    def _fit(self, case: Case, rate: Any) -> Fit[Any]:
        return calibrate(case.model, case.quotes.values(), rate=rate, **case.terms, **self._options)


class Risk(Task):
    """A row for each time and level, with the moments, the quantile and the expected shortfall."""

    name = "risk"
    options = ("times", "quantiles", "quantity")

    def __init__(self, cases: Sequence[Case], options: dict[str, Any]) -> None:
        model, times = cases[0].model, options.get("times")
        if has_times(model) != (times is not None):
            raise InputError("times is missing" if times is None else "this model takes no times")
        self._times = None if times is None else checked_times(times).ravel()
        self._levels = np.ravel(BELOW_ONE.check("quantiles", options.get("quantiles", LEVELS)))
        if not self._levels.size:
            raise InputError("quantiles is empty: give at least one level")
        self._quantity = checked_quantity("quantity", model, options.get("quantity"))
        self.figures = ["mean", "std", "quantile", "expected_shortfall", "error"]
        try:
            law = distribution_of(model, self._quantity, self._times)
        except AccuracyError:  # the swept values may do better
            self.point_bytes = _UNKNOWN_BYTES
        else:
            self.point_bytes = 32 * sum(getattr(a, "size", 1) for _, _, a in named_parameters(law))

    def labels(self, case: Case) -> dict[str, np.ndarray]:
        """Give each row's time and level."""
        if self._times is None:
            return {"level": self._levels}
        times, levels = np.meshgrid(self._times, self._levels, indexing="ij")
        return {"time": times.ravel(), "level": levels.ravel()}

    def run(self, case: Case, points: int) -> Figures:
        """Describe the distribution."""
        law = distribution_of(case.model, self._quantity, self._times)
        found = [law.mean(), law.std(), law.quantile(self._levels)]
        found += [law.expected_shortfall(self._levels), law.error]
        shape = math.prod(case.model.batch_shape), 1 if self._times is None else self._times.size
        columns = {
            name: np.broadcast_to(
                to_numpy(values).reshape(*shape, -1), (*shape, self._levels.size)
            ).reshape(shape[0], -1)
            for name, values in zip(self.figures, found, strict=True)
        }
        return Figures(
            columns, [(columns["error"].max(axis=1) > case.model.tolerance, _INACCURATE)]
        )


TASKS: dict[str, type[Task]] = {task.name: task for task in (Price, Calibrate, Risk)}


def task_named(name: Any, keywords: Sequence[str]) -> type[Task]:
    """Return a kind of task, if it takes all of `keywords`."""
    task = TASKS[Choice(tuple(TASKS)).check("task", name)]
    for keyword in keywords:
        if keyword not in task.options:
            raise unknown_name(f"keyword of a {name} sweep", keyword, task.options)
    return task
