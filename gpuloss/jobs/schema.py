"""The tables and keys of a job file. Ranges are checked by the library, not here."""

from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from gpuloss.domains import not_allowed
from gpuloss.jobs import units
from gpuloss_backends.errors import InputError, unknown_name

T = TypeVar("T")

Amount = Annotated[float, BeforeValidator(units.amount)]
SmallFraction = Annotated[float, BeforeValidator(units.small_fraction)]
Spread = Annotated[float, BeforeValidator(units.spread)]
Level = Annotated[Amount, Field(ge=0, lt=1)]
Years = Annotated[float, BeforeValidator(units.years)]
OneOrMore = Annotated[list[T], BeforeValidator(lambda v: v if isinstance(v, list) else [v])]

_TOML_WORDS = {"a valid dictionary": "a table", "a valid list": "a list", "a valid": "a"}


class _Table(BaseModel):
    model_config = ConfigDict(strict=True, frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys_only(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            raise ValueError("it must be a table")
        for key in table:
            if key not in cls.model_fields:
                raise unknown_name("key", key, cls.model_fields)
        return table

    def given(self, *left_out: str) -> dict[str, Any]:
        """Return the keys that the file sets, so that the library's defaults hold for the rest."""
        return self.model_dump(exclude_unset=True, exclude=set(left_out))


class CurveTable(_Table):
    """``[contract.curve]``: the keywords of `DiscountCurve`."""

    times: list[Years]
    rates: list[SmallFraction] | None = None
    factors: list[Amount] | None = None


class ContractTable(_Table):
    """``[contract]``: the keywords of `price`."""

    maturity: Years | None = None
    rate: SmallFraction | None = None
    curve: CurveTable | None = None
    frequency: int | None = None
    convention: str | None = None


class IndexTable(_Table):
    """``[[index]]``: an instrument, and its market quote if it has one."""

    running: SmallFraction | None = None
    maturity: Years | None = None
    spread: Spread | None = None
    upfront: SmallFraction | None = None
    weight: Amount | None = None


class TrancheTable(IndexTable):
    """``[[tranches]]``."""

    attach: Amount
    detach: Amount


class CalibrateTable(_Table):
    """``[calibrate]``: the keywords of `calibrate`."""

    free: OneOrMore[str]
    errors: str | None = None
    starts: int | None = None
    seed: int | None = None
    max_iterations: int | None = None


class LossTable(_Table):
    """``[loss]``: what ``gpuloss loss`` reports."""

    times: OneOrMore[Years] | None = None
    quantiles: OneOrMore[Level] = [0.95, 0.99, 0.999]
    quantity: str | None = None
    by_regime: bool = False
    paths: int | None = None
    seed: int | None = None


class SweepTable(_Table):
    """``[sweep]``: reserved, so that one file can serve every command."""

    task: str | None = None
    grid: dict[str, Any] | None = None


class JobTables(_Table):
    """A whole job file."""

    model: dict[str, Any]
    contract: ContractTable = ContractTable.model_construct()
    tranches: OneOrMore[TrancheTable] = []
    index: OneOrMore[IndexTable] = []
    calibrate: CalibrateTable | None = None
    loss: LossTable = LossTable.model_construct()
    sweep: SweepTable | None = None


def validate(document: dict[str, Any]) -> JobTables:
    """Return the tables of a parsed job file, or raise `InputError` for its first fault."""
    try:
        return JobTables.model_validate(document)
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
