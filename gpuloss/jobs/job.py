"""A job file read into the library's values. Nothing in it is evaluated."""

import datetime
import functools
import tomllib
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from gpuloss.calibration.bespoke import COPULA, BaseCorrelationCurve
from gpuloss.calibration.implied_correlation import base_correlation
from gpuloss.calibration.quotes import Quote
from gpuloss.files import read_text
from gpuloss.jobs import schema
from gpuloss.jobs.inputs import Inputs
from gpuloss.jobs.model_table import read_model
from gpuloss.jobs.quantities import NO_QUOTES
from gpuloss.laws.discount import DiscountCurve
from gpuloss.models import Model
from gpuloss.models.gaussian_copula import GaussianCopula
from gpuloss.pricing.instruments import Basket, Index, Instrument, Tranche
from gpuloss.pricing.schedule import schedule
from gpuloss.values import Value, build
from gpuloss_backends.errors import InputError, located

INSTRUMENT_TABLES = {"tranches": Tranche, "baskets": Basket, "index": Index}

_QUOTE_KEYS = ("spread", "upfront", "weight", "exact")
_CURVE_KEYS = {"times", "rates", "factors"}


@dataclass(frozen=True)
class Job:
    """What a job file describes. Each part is made when a command first needs it.

    Attributes
    ----------
    path : pathlib.Path
    tables : JobTables
        The file's own tables; for a date of a history, with that date's in their place.
    document : dict
        The parsed TOML.
    inputs : Inputs
    date : datetime.date or None
    """

    path: Path
    tables: schema.JobTables
    document: dict[str, Any] = field(repr=False)
    inputs: Inputs
    date: datetime.date | None = None

    @functools.cached_property
    def terms(self) -> dict[str, Any]:
        """The contract, as keywords of `price`."""
        table = self.tables.contract
        terms = table.given("curve")
        with located("contract"):
            if table.curve is not None and table.rate is not None:
                raise InputError("give either rate or curve, and not both")
            return terms if table.curve is None else terms | {"rate": self._curve(table.curve)}

    def _curve(self, table: schema.CurveTable) -> DiscountCurve:
        keywords = table.given()
        if table.file is not None and not keywords.keys() & _CURVE_KEYS:
            from gpuloss.jobs.tables import read_curve

            keywords = self.inputs.read(read_curve, table, self.tables.contract.valuation)
        elif keywords.keys() - _CURVE_KEYS:
            raise InputError("a curve has either times with rates or factors, or a file")
        return build(DiscountCurve, keywords)

    @functools.cached_property
    def _model(self) -> tuple[Value, tuple[str, ...]]:
        return read_model(self.tables, self.inputs, self.terms)

    @functools.cached_property
    def on_curve(self) -> tuple[GaussianCopula, tuple[str, ...], BaseCorrelationCurve]:
        """The pool, its names, and the curve that ``[base_correlation]`` gives or asks for."""
        model, names = read_model(self.tables, self.inputs, self.terms, on_curve=True)
        quotes = [quote for quote in self.quotes if isinstance(quote.instrument, Tranche)]
        with located("base_correlation"):
            pool, table = COPULA.check("model", model), self.tables.base_correlation
            if table is not None and table.given():
                return pool, names, build(BaseCorrelationCurve, table.given())
            if not quotes:
                raise InputError("give detachments and correlations, or quotes of tranches")
            return pool, names, base_correlation(pool, quotes, **self.terms).curve

    @property
    def model(self) -> Value:
        """The model, of any kind."""
        return self._model[0]

    @property
    def labels(self) -> tuple[str, ...]:
        """The model's names or classes, if a table gave them."""
        return self._model[1]

    @property
    def portfolio(self) -> Model:
        """The model, which must be one that has tranches."""
        if not isinstance(self.model, Model):
            kind = self.tables.model["kind"]
            raise InputError(f"a {kind} model has no tranches; use gpuloss loss")
        return self.model

    @functools.cached_property
    def entries(self) -> tuple[Instrument | Quote, ...]:
        """The tranches, the baskets, then the index entries; each as its quote if it has one."""
        found, rows = [], self._rows_on(self.date)
        if faults := [row["fault"] for row in rows if "fault" in row]:
            raise InputError(faults[0])
        for name, kind in INSTRUMENT_TABLES.items():
            for position, table in enumerate(getattr(self.tables, name)):
                found.append(_entry(kind, f"{name}[{position}]", table.given()))
            for row in rows:
                if kind is (Tranche if "attach" in row else Index):
                    keys = {key: cell for key, cell in row.items() if key not in ("place", "date")}
                    found.append(_entry(kind, row["place"], keys))
        return tuple(found)

    @property
    def instruments(self) -> list[Instrument]:
        """The instrument of each entry."""
        return [entry.instrument if isinstance(entry, Quote) else entry for entry in self.entries]

    @property
    def quotes(self) -> list[Quote]:
        """The entries that are quotes."""
        return [entry for entry in self.entries if isinstance(entry, Quote)]

    @property
    def _quote_rows(self) -> dict[datetime.date | None, list[dict[str, Any]]]:
        if self.tables.quotes is None:
            return {}
        return self.inputs.read(_quotes_by_date, self.tables.quotes)

    def _rows_on(self, date: datetime.date | None) -> list[dict[str, Any]]:
        return self._quote_rows.get(date, self._quote_rows.get(None, []))

    def checked(self) -> "Job":
        """Return the job, after refusing any fault in its contract and instruments."""
        _ = self.terms, self.entries
        return self

    def fit_options(self) -> dict[str, Any]:
        """Return ``[calibrate]`` as keywords of `calibrate`."""
        if self.tables.calibrate is None:
            raise InputError('[calibrate] is missing; it names what to fit, as free = ["..."]')
        if not self.quotes:
            raise InputError(NO_QUOTES)
        return self.tables.calibrate.given()

    def times(self, name: str, given: list[float] | None) -> list[float]:
        """Return the times that the key `name` gives, or else the contract's maturity."""
        if given is not None:
            return given
        if "maturity" not in self.terms:
            raise InputError(f"{name} is missing, and there is no contract.maturity to stand in")
        return [float(schedule(self.terms["maturity"], 4, self.terms.get("valuation")).ends[-1])]

    @functools.cached_property
    def history(self) -> dict[datetime.date, "Job"]:
        """The job on each date of its ``[[history]]`` and of its dated quotes, in order."""
        changes: dict[datetime.date, schema.HistoryTable] = {}
        for position, table in enumerate(self.tables.history):
            if changes.setdefault(table.date, table) is not table:
                raise InputError(f"history[{position}]: the date {table.date} is there twice")
        dates = () if self.date else sorted({*changes, *filter(None, self._quote_rows)})
        return {date: self._on(date, changes.get(date)) for date in dates}

    def _on(self, date: datetime.date, own: schema.HistoryTable | None) -> "Job":
        base, changed = self.tables, own.model_fields_set if own else set()
        terms = {key: getattr(base.contract, key) for key in base.contract.model_fields_set}
        # In a dated contract, each date is its own valuation date.
        if "valuation" in terms:
            terms["valuation"] = date
        update: dict[str, Any] = {"history": []}
        if own is not None:
            new = {key: getattr(own.contract, key) for key in own.contract.model_fields_set}
            if new.keys() & {"rate", "curve"}:
                terms = {key: v for key, v in terms.items() if key not in ("rate", "curve")}
            terms |= new
            update["model"] = base.model | own.model
            if changed & INSTRUMENT_TABLES.keys():
                update |= {name: getattr(own, name) for name in INSTRUMENT_TABLES}
            update |= {name: getattr(own, name) for name in changed & {"names", "cds"}}
        maturities = [terms.get("maturity")]
        maturities += [row.get("maturity") for row in self._rows_on(date)]
        for name in INSTRUMENT_TABLES:
            maturities += [table.maturity for table in update.get(name, getattr(base, name))]
        if any(isinstance(maturity, datetime.date) for maturity in maturities):
            terms.setdefault("valuation", date)
        update["contract"] = schema.ContractTable.model_construct(**terms)
        return replace(self, tables=base.model_copy(update=update), date=date)

    def with_model(self, model: dict[str, Any], fit: schema.CalibrateTable | None) -> "Job":
        """Return the job with other ``[model]`` and ``[calibrate]`` tables."""
        return replace(
            self, tables=self.tables.model_copy(update={"model": model, "calibrate": fit})
        )


def read_job(path: Path) -> Job:
    """Read a job file and check its tables; paths inside it are relative to it."""
    text = read_text(path)
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
    with located(path):
        tables = schema.validate(schema.JobTables, document)
    return Job(path, tables, document, Inputs(path.parent))


def _quotes_by_date(source: Any) -> dict[datetime.date | None, list[dict[str, Any]]]:
    """Return the rows of a file of quotes; if it has no dates, under None."""
    from gpuloss.jobs.tables import read_quotes

    by_date: dict[datetime.date | None, list[dict[str, Any]]] = {}
    for row in read_quotes(source):
        by_date.setdefault(row.get("date"), []).append(row)
    return by_date


def _entry(kind: type[Instrument], place: str, keys: dict[str, Any]) -> Instrument | Quote:
    market = {key: value for key, value in keys.items() if key in _QUOTE_KEYS}
    with located(place):
        instrument = kind(**{key: value for key, value in keys.items() if key not in market})
        return Quote(instrument, **market) if market else instrument
