"""A job file read into the library's values. Nothing in it is evaluated."""

import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gpuloss.calibration.quotes import Quote
from gpuloss.domains import Instance
from gpuloss.files import read_text
from gpuloss.jobs import schema, units
from gpuloss.laws.discount import DiscountCurve
from gpuloss.models import MODELS, Model
from gpuloss.models.compound import Compound
from gpuloss.models.recovery import RecoveryProcess
from gpuloss.models.storage import from_keywords, load_model, to_keywords
from gpuloss.pricing.instruments import Index, Instrument, Tranche
from gpuloss.values import Value
from gpuloss_backends.errors import InputError, located

_KINDS: dict[str, type[Value]] = {**MODELS, "compound": Compound, "recovery": RecoveryProcess}
_QUOTE_KEYS = ("spread", "upfront", "weight")
_FILE = Instance(str, "the path of a saved model")


@dataclass(frozen=True)
class Job:
    """What a job file describes.

    Attributes
    ----------
    tables : JobTables
        The file's own tables.
    model : Model, Compound or RecoveryProcess
    terms : dict
        The contract, as keywords of `price`.
    instruments : tuple of Instrument
        The tranches, then the index entries.
    quotes : tuple of Quote or None
        The market quote of each instrument.
    """

    tables: schema.JobTables
    model: Value
    terms: dict[str, Any]
    instruments: tuple[Instrument, ...]
    quotes: tuple[Quote | None, ...]

    @property
    def portfolio(self) -> Model:
        """The model, which must be one that has tranches."""
        if not isinstance(self.model, Model):
            raise InputError(
                f"a {self.tables.model['kind']} model has no tranches; use gpuloss loss"
            )
        return self.model


def read_job(path: Path) -> Job:
    """Read and validate a job file; paths inside it are relative to it."""
    text = read_text(path)
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
    with located(path):
        tables = schema.validate(document)
        with located("model"):
            model = _model(tables.model, path.parent)
        with located("contract"):
            terms = _terms(tables.contract)
        entries = [
            *(_entry(Tranche, f"tranches[{i}]", t) for i, t in enumerate(tables.tranches)),
            *(_entry(Index, f"index[{i}]", t) for i, t in enumerate(tables.index)),
        ]
    return Job(tables, model, terms, tuple(e[0] for e in entries), tuple(e[1] for e in entries))


def _model(table: dict[str, Any], folder: Path) -> Value:
    keywords = units.with_amounts({key: value for key, value in table.items() if key != "file"})
    if "file" in table:
        keywords = to_keywords(load_model(folder / _FILE.check("file", table["file"]))) | keywords
    model = from_keywords(keywords, _KINDS)
    if model.batch_shape:
        raise InputError(
            f"a job takes one parameter set, and this is a batch of shape {model.batch_shape}"
        )
    return model


def _terms(table: schema.ContractTable) -> dict[str, Any]:
    terms = table.given("curve")
    if table.curve is not None:
        if table.rate is not None:
            raise InputError("give either rate or curve, and not both")
        terms["rate"] = DiscountCurve(**table.curve.given())
    return terms


def _entry(
    kind: type[Instrument], place: str, table: schema.IndexTable
) -> tuple[Instrument, Quote | None]:
    market = {key: value for key, value in table.given().items() if key in _QUOTE_KEYS}
    with located(place):
        instrument = kind(**table.given(*_QUOTE_KEYS))
        return instrument, Quote(instrument, **market) if market else None
