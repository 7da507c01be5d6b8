"""Each name's spread sensitivity and jump to default, with no repricing name by name."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpuloss.batch import chunk_rows, map_batch, take_rows
from gpuloss.calibration.bespoke import COPULA, BaseCorrelationCurve, on_curve, value_on_curve
from gpuloss.display import Columns, Tabular
from gpuloss.domains import Real
from gpuloss.laws.discount import Discounting, discounting
from gpuloss.models.gaussian_copula import GaussianCopula, by_case, levels_up_to
from gpuloss.numerics.common_unit import Lattice
from gpuloss.numerics.factor_rule import FactorRule
from gpuloss.pricing.book import Book
from gpuloss.pricing.instruments import Basket, Index, Instrument, Tranche
from gpuloss.pricing.legs import legs
from gpuloss.pricing.prices import check_prices
from gpuloss.values import with_parameters
from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.chunking import map_chunks, spread_rows
from gpuloss_backends.kernels import name_effects
from gpuloss_backends.rows import repeated_rows, row_numbers
from gpuloss_backends.selector import current_backend

_BUMP = Real(1e-8, 0.05, batched=False)
# A spread is so nearly linear in the hazard that each round gains two digits or more.
_SHIFT_ROUNDS = 6
_LARGEST_SHIFT = 1e4
_DEFAULTED = 1e3


@dataclass(frozen=True, eq=False, repr=False)
class NameRisk(Tabular):
    """What each name does to each position, as backend arrays ``batch + (tranche, name)``.

    Values are those of ``Prices.value``: to the protection buyer, at the instrument's ``running``
    premium, in the money of its ``notional``, or per unit if it has none.

    Attributes
    ----------
    spread_sensitivity : array
        The change in value when the name's CDS spread alone rises by the bump.
    fair_spread_change : array
        The change in the instrument's own fair spread then, as a fraction per year.
    jump_to_default : array
        The payout plus the change in value, if the name defaults now and no other hazard moves.
    error : array, shape ``batch``
        The estimated absolute error of the expected losses behind them.
    """

    spread_sensitivity: Array
    fair_spread_change: Array
    jump_to_default: Array
    error: Array

    def _columns(self) -> Columns:
        values = self._fields("spread_sensitivity fair_spread_change jump_to_default")
        return Columns(values, {"tranche": None, "name": None})


def name_risk(
    model: GaussianCopula,
    tranches: Instrument | Iterable[Instrument],
    *,
    curve: BaseCorrelationCurve | None = None,
    bump: float = 1e-4,
    maturity: Any = None,
    rate: Any = 0.0,
    frequency: int = 4,
    convention: str = "mid-period",
    valuation: Any = None,
) -> NameRisk:
    """Return every name's spread sensitivity and jump to default. They equal a full repricing.

    Parameters
    ----------
    model : GaussianCopula
    tranches : sequence of Tranche, Basket or Index
    curve : BaseCorrelationCurve, optional
        Value tranches as `price_bespoke` does, instead of at the model's own correlation. Each
        point keeps its correlation in every scenario.
    bump : float, default 0.0001
        A name's hazard curve is shifted in parallel, so that its CDS spread rises by this at the
        longest maturity of the instruments. A name that recovers in full has no spread to bump.
    maturity, rate, frequency, convention, valuation
        As in `price`.

    Returns
    -------
    NameRisk
    """
    COPULA.check("model", model)._require_names("has no single names")
    pool, instruments = (model, tranches) if curve is None else on_curve(model, tranches, curve)
    book = Book(pool, instruments, maturity, frequency, convention, valuation)
    bump = _BUMP.check("bump", bump)

    def task(
        backend: Backend, pool: GaussianCopula, discount: Discounting, *skew: BaseCorrelationCurve
    ) -> list[Array]:
        xp, rows = backend.xp, chunk_rows(pool, discount, *skew)
        if skew:
            here = value_on_curve(backend, book, skew[0], discount, pool)
        else:
            here = book.value(backend, pool, discount)
        shifts = spread_rows(backend, _shifts(backend, book, pool, discount, bump), rows)
        changes = _Scenarios(backend, pool, book.dates, shifts, *skew).changes(book.instruments)
        protection, annuity = _leg_changes(backend, book, discount, changes)
        running = backend.asarray([[i.running] for i in book.instruments])
        sizes = backend.asarray(
            [[1.0 if i.notional is None else i.notional] for i in book.instruments]
        )
        values = sizes * (protection - running * annuity)
        gain = protection[0, ...] - here.spread[:, :, None] * annuity[0, ...]
        spread = gain / xp.maximum(here.annuity[:, :, None] + annuity[0, ...], 1e-100)
        return [values[0, ...], spread, values[1, ...], here.annuity, here.error]

    backend, count = current_backend(), len(book.instruments)
    shapes = [*[(count, model.size)] * 3, (count,), ()]
    row_bytes = count * (book.row_bytes(backend, model) + 128 * model.size * book.dates.size)
    values = [pool, discounting(rate), *([] if curve is None else [curve])]
    found = map_batch(backend, task, values, shapes, row_bytes)
    check_prices(backend, book, found[3], found[4], model.tolerance)
    return NameRisk(found[0], found[1], found[2], found[4])._along("tranche", book.labels)


def _shifts(
    backend: Backend, book: Book, model: GaussianCopula, curve: Discounting, bump: float
) -> Array:
    """Return the rise (rows, names) in each hazard that adds `bump` to the name's spread."""
    xp, periods = backend.xp, book.schedules[int(book.maturities().argmax())]
    integrals = xp.matrix_transpose(model.hazards._integrals(backend, periods.ends))
    lost = (1.0 - model.recovery) * backend.full((chunk_rows(model, curve), model.size), 1.0)

    def spread(shift: Array) -> Array:
        defaulted = -xp.expm1(-integrals - shift[:, :, None] * backend.asarray(periods.ends))
        paid, annuity = legs(backend, periods, curve, book.convention, defaulted, defaulted)
        return lost * paid / xp.maximum(annuity, 1e-12)

    before, shift = spread(0.0 * lost), backend.full(tuple(lost.shape), bump)
    for _ in range(_SHIFT_ROUNDS):
        shift = xp.minimum(shift * bump / xp.maximum(spread(shift) - before, 1e-30), _LARGEST_SHIFT)
    return xp.where(lost > 0.0, shift, 0.0)


class _Change(NamedTuple):
    """What the two scenarios of each name do to some instruments.

    Attributes
    ----------
    curves : array, shape (rows, names, 2, instruments, dates)
        The change in the expected share of the notional that is written down.
    at_once : array, shape (rows, names, instruments)
        The share that the name's default writes down on the spot.
    payout : array, shape (rows, names, instruments)
        What is paid for each unit that is written down.
    """

    curves: Array
    at_once: Array
    payout: Array


class _Scenarios:
    """Each name of a flat model in turn with its hazard shifted, and in default."""

    def __init__(
        self,
        backend: Backend,
        model: GaussianCopula,
        dates: np.ndarray,
        shifts: Array,
        skew: BaseCorrelationCurve | None = None,
    ) -> None:
        self._skew = skew
        self._backend, self._model, self._rows = backend, model, shifts.shape[0]
        rise = shifts[:, None, :] * backend.asarray(dates[:, None])
        now = model.hazards._integrals(backend, dates) + 0.0 * rise
        self._integrals = now, now + rise, now + _DEFAULTED

    def changes(self, instruments: Sequence[Instrument]) -> _Change:
        """Return the changes of all `instruments`, in their order."""
        backend, xp, parts, order = self._backend, self._backend.xp, [], []
        routes = {Tranche: self._of_tranches, Basket: self._of_baskets, Index: self._of_index}
        for kind, route in routes.items():
            if members := [i for i, each in enumerate(instruments) if isinstance(each, kind)]:
                curves, *others = route([instruments[i] for i in members])
                shape = self._rows, self._model.size, len(members)
                parts.append([curves, *(xp.broadcast_to(other, shape) for other in others)])
                order += members
        back = backend.indices(np.argsort(order))
        fields = zip(zip(*parts, strict=True), (3, 2, 2), strict=True)
        return _Change(*(xp.take(xp.concat(f, axis=axis), back, axis=axis) for f, axis in fields))

    def _of_tranches(self, tranches: Sequence[Any]) -> _Change:
        backend, grid = self._backend, self._model._lattice()
        attach, detach = np.array([[t.attach, t.detach] for t in tranches]).T

        def effects(model: GaussianCopula, attach: np.ndarray, detach: np.ndarray) -> Array:
            points = grid.step[:, None] * np.arange(levels_up_to(grid, detach.max()))
            shares = _layers(backend, backend.asarray(points), attach, detach)
            return self._effects(model, grid, shares)

        if self._skew is None:
            curves = effects(self._model, attach, detach)
        else:
            curves = 0.0
            for point in np.setdiff1d([attach, detach], 0.0)[:, None]:
                correlation = self._skew._at(backend, backend.asarray(point))
                base = with_parameters(self._model, {"correlation": correlation})
                weights = point * (1.0 * (detach == point) - (attach == point)) / (detach - attach)
                curves += backend.asarray(weights[:, None]) * effects(base, 0.0 * point, point)
        at_once = _layers(backend, self._model._losses(backend), attach, detach)
        return _Change(curves, at_once, backend.full((1,), 1.0))

    def _of_baskets(self, baskets: Sequence[Any]) -> _Change:
        backend = self._backend
        before, last = np.array([[b.first - 1, b._last()] for b in baskets]).T
        shares = _layers(backend, backend.arange(0, int(last.max()) + 1)[None, :], before, last)
        each = [
            self._model._common_recovery() if b.recovery is None else backend.asarray([b.recovery])
            for b in baskets
        ]
        recovery = backend.xp.stack([spread_rows(backend, r, self._rows) for r in each], axis=1)
        return _Change(
            self._effects(self._model, None, shares), shares[:, 1:2, :], 1.0 - recovery[:, None, :]
        )

    def _of_index(self, swaps: Sequence[Any]) -> _Change:
        backend, xp = self._backend, self._backend.xp
        now, *others = (xp.matrix_transpose(xp.exp(-integrals)) for integrals in self._integrals)
        shares = self._model._shares(backend)[:, :, None] * backend.full((len(swaps),), 1.0)
        rises = xp.stack([now - other for other in others], axis=2)
        curves = shares[:, :, None, :, None] * rises[:, :, :, None, :]
        return _Change(curves, shares, 1.0 - self._model.recovery[:, :, None])

    def _effects(self, model: GaussianCopula, grid: Lattice | None, shares: Array) -> Array:
        """Return `curves` for the `shares` (rows, levels, instruments) lost at each level."""
        backend, xp = self._backend, self._backend.xp
        terms = [model._conditional(backend, integrals) for integrals in self._integrals]
        (rows, dates, names), (_, levels, count) = terms[0][0].shape, shares.shape
        offsets, bumped, defaulted = (xp.reshape(term[0], (-1, names)) for term in terms)
        slopes, steps = (
            xp.reshape(terms[0][1], (-1, names)),
            by_case(backend, grid, terms[0][0].shape),
        )
        changed, payoffs = xp.stack([bumped, defaulted], axis=1), xp.matrix_transpose(shares)
        # The rule must follow each name to where its bump moves it.
        both = xp.concat([offsets, bumped], axis=1), xp.concat([slopes, slopes], axis=1)
        rule = FactorRule(backend, *both, model._rule_tolerance(grid))

        def task(backend: Backend, cases: slice) -> list[Array]:
            pool = (None if a is None else a[cases, :] for a in (offsets, slopes, steps))
            own = row_numbers(backend, cases.start, cases.stop) // dates % payoffs.shape[0]
            paid = xp.take(payoffs, own, axis=0)
            return [name_effects(backend, *pool, *rule.of(cases), changed[cases, ...], paid)]

        case_bytes = 8 * (rule.count * (levels + 20) + 4 * count * (levels + names))
        found = map_chunks(backend, task, rows * dates, [(names, 2, count)], case_bytes)[0]
        return xp.permute_dims(xp.reshape(found, (rows, dates, names, 2, count)), (0, 2, 3, 4, 1))


def _layers(backend: Backend, x: Array, attach: np.ndarray, detach: np.ndarray) -> Array:
    """Return the share of each layer, on a new last axis, that a loss of x takes."""
    reached = (x[..., None] - backend.asarray(attach)) / backend.asarray(detach - attach)
    return backend.xp.minimum(backend.xp.maximum(reached, 0.0), 1.0)


def _leg_changes(
    backend: Backend, book: Book, curve: Discounting, change: _Change
) -> tuple[Array, Array]:
    """Return the changes in protection and annuity, each (2, rows, instruments, names)."""
    xp, (rows, names, _, count, dates) = backend.xp, change.curves.shape
    # What a default takes on the spot is neither discounted nor earns any more premium.
    at_once = xp.stack([0.0 * change.at_once, change.at_once], axis=2)
    later, payout = change.curves - at_once[..., None], change.payout[:, :, None, :]
    each = take_rows(backend, curve, repeated_rows(backend, rows, 2 * names))
    flat = (xp.reshape(c, (-1, count, dates)) for c in (payout[..., None] * later, later))
    paid, annuity = (xp.reshape(leg, at_once.shape) for leg in book.legs(backend, each, *flat))
    nothing = backend.full((1, count, dates), 0.0)
    riskless = book.legs(backend, curve, nothing, nothing)[1][:, None, None, :]
    changes = paid + payout * at_once, annuity - riskless * (1.0 + at_once)
    protection, annuity = (xp.permute_dims(leg, (2, 0, 3, 1)) for leg in changes)
    return protection, annuity
