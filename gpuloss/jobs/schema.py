"""The tables and keys of a job file. Ranges are checked by the library, not here."""

import datetime
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from gpuloss.domains import not_allowed
from gpuloss.jobs import units
from gpuloss.jobs.quantities import LEVELS
from gpuloss_backends.errors import InputError, unknown_name

T = TypeVar("T")
Kind = TypeVar("Kind", bound=BaseModel)

Amount = Annotated[float, BeforeValidator(units.amount)]
# Given a function with a second parameter, older pydantic passes it something of its own.
Rate = Annotated[float, BeforeValidator(lambda value: units.market_figure("rate", value))]
Spread = Annotated[float, BeforeValidator(lambda value: units.market_figure("spread", value))]
Running = Annotated[float, BeforeValidator(lambda value: units.market_figure("running", value))]
Upfront = Annotated[float, BeforeValidator(lambda value: units.market_figure("upfront", value))]
Level = Annotated[Amount, Field(ge=0, lt=1)]
Years = Annotated[float, BeforeValidator(units.years)]
Date = Annotated[datetime.date, BeforeValidator(lambda value: units.date(value))]
Maturity = Annotated[float | datetime.date, BeforeValidator(units.years_or_date)]
OneOrMore = Annotated[list[T], BeforeValidator(lambda v: v if isinstance(v, list) else [v])]

_TOML_WORDS = {"a valid dictionary": "a table", "a valid list": "a list", "a valid": "a"}


class _Table(BaseModel):
    model_config = ConfigDict(strict=True, frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys_only(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            raise ValueError("it must be a table")
        known = [field.alias or name for name, field in cls.model_fields.items()]
        for key in table:
            if key not in known:
                raise unknown_name("key", key, known)
        return table

    def given(self, *left_out: str) -> dict[str, Any]:
        """Return the keys that the file sets, so that the library's defaults hold for the rest."""
        return self.model_dump(exclude_unset=True, exclude=set(left_out))

    def allow_only(self, name: str, *keys: str) -> None:
        """Refuse any other key that the file sets in this table, which is called `name`."""
        if unused := sorted(self.model_fields_set - set(keys)):
            only = f"; it takes {', '.join(keys)}" if keys else ""
            raise InputError(f"{name}.{unused[0]} does not apply to this model's report{only}")


class FileTable(_Table):
    """A table in a file: the keywords of `Source`."""

    file: str
    sheet: str | None = None
    columns: dict[str, str] | None = None
    units: dict[str, str] | None = None
    decimal: str | None = None
    dates: str | None = None


class NamesTable(FileTable):
    """``[names]``: a file of names, or only the shape of the curves for ``[[cds]]``."""

    file: str | None = None  # type: ignore[assignment]
    shape: str = "piecewise-constant"


class ExposuresTable(FileTable):
    """``[exposures]``: a loan book."""

    ratings: FileTable | None = None


class CurveTable(FileTable):
    """``[contract.curve]``: the keywords of `DiscountCurve`, or a file."""

    file: str | None = None  # type: ignore[assignment]
    times: list[Years] | None = None
    rates: list[Rate] | None = None
    factors: list[Amount] | None = None


class ContractTable(_Table):
    """``[contract]``: the keywords of `price`."""

    valuation: Date | None = None
    maturity: Maturity | None = None
    rate: Rate | None = None
    curve: CurveTable | None = None
    frequency: int | None = None
    convention: str | None = None


class IndexTable(_Table):
    """``[[index]]``: an instrument, and its market quote if it has one."""

    running: Running | None = None
    maturity: Maturity | None = None
    notional: Amount | None = None
    spread: Spread | None = None
    upfront: Upfront | None = None
    weight: Amount | None = None
    exact: bool | None = None


class TrancheTable(IndexTable):
    """``[[tranches]]``."""

    attach: Amount
    detach: Amount


class BasketTable(IndexTable):
    """``[[baskets]]``."""

    first: int
    last: int | None = None
    recovery: Amount | None = None


class CdsTable(_Table):
    """``[[cds]]``: a row of a table of names."""

    name: str
    group: str | None = Field(None, alias="class")
    spreads: dict[str, Spread]
    recovery: Amount | None = None


class BaseCorrelationTable(_Table):
    """``[base_correlation]``: a curve to price by; if empty, the one that the quotes imply."""

    detachments: list[Amount] | None = None
    correlations: list[Amount] | None = None


class CalibrateTable(_Table):
    """``[calibrate]``: the keywords of `calibrate`."""

    free: OneOrMore[str]
    errors: str | None = None
    starts: int | None = None
    seed: int | None = None
    max_iterations: int | None = None


class CompareTable(CalibrateTable):
    """``[[compare]]``: another model, and how to fit it."""

    name: str | None = None
    model: dict[str, Any]


class LossTable(_Table):
    """``[loss]``: what ``gpuloss loss`` reports."""

    times: OneOrMore[Years] | None = None
    quantiles: OneOrMore[Level] = list(LEVELS)
    quantity: str | None = None
    by_regime: bool = False
    paths: int | None = None
    seed: int | None = None


class RiskTable(_Table):
    """``[risk]``: what ``gpuloss risk`` reports."""

    times: OneOrMore[Years] | None = None
    lag: Years | None = None
    parameters: OneOrMore[str] | None = None


class SweepTable(_Table):
    """``[sweep]``: the keywords of `sweep`."""

    task: str = "price"
    grid: dict[str, Any] | None = None
    sobol: dict[str, Any] | None = None
    count: int | None = None
    seed: int | None = None
    table: dict[str, Any] | None = None
    part_size: int | None = None


class _Market(_Table):
    """What may change from one date to the next."""

    model: dict[str, Any] = {}
    contract: ContractTable = ContractTable.model_construct()
    names: NamesTable = NamesTable.model_construct()
    cds: OneOrMore[CdsTable] = []
    tranches: OneOrMore[TrancheTable] = []
    baskets: OneOrMore[BasketTable] = []
    index: OneOrMore[IndexTable] = []


class HistoryTable(_Market):
    """``[[history]]``."""

    date: Date


class JobTables(_Market):
    """A whole job file."""

    base_correlation: BaseCorrelationTable | None = None
    quotes: FileTable | None = None
    exposures: ExposuresTable | None = None
    history: OneOrMore[HistoryTable] = []
    calibrate: CalibrateTable | None = None
    compare: OneOrMore[CompareTable] = []
    loss: LossTable = LossTable.model_construct()
    risk: RiskTable = RiskTable.model_construct()
    sweep: SweepTable | None = None


def validate(kind: type[Kind], document: dict[str, Any]) -> Kind:
    """Return a parsed table as `kind`, or raise `InputError` for its first fault."""
    try:
        return kind.model_validate(document)
    except ValidationError as faults:
        fault = faults.errors()[0]
    place = "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in fault["loc"])[1:]
    cause = fault.get("ctx", {}).get("error")
    if fault["type"] == "missing":
        raise InputError(f"{place} is missing")
    if isinstance(cause, InputError):
        raise InputError(f"{place}: {cause}" if place else str(cause))
    reason = str(cause or fault["msg"].replace("Input should", "it must"))
    for python, toml in _TOML_WORDS.items():
        reason = reason.replace(python, toml)
    raise not_allowed(place, fault["input"], reason.replace("a integer", "a whole number"))
