"""Loan books, as the keywords of `CreditRiskPlus`."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuloss.jobs.tables.layout import (
    LOSS_GIVEN_DEFAULT,
    MONEY,
    NAME,
    RECOVERY,
    Column,
    Family,
    Layout,
    Numbers,
)
from gpuloss.jobs.tables.source import Source
from gpuloss_backends.errors import InputError, located, unknown_name, warn

if TYPE_CHECKING:
    from gpuloss.jobs.tables.table import Table

_RATING = Column("ratings grade creditrating ratingclass")
_RATES = {
    "pd": Numbers("defaultprobability probabilityofdefault defaultrate meandefaultrate"),
    "sd": Numbers("pdsd sdpd pdstd pdvolatility standarddeviation stdev std"),
}
_WEIGHT = Numbers(may_mix=True, units_key="sector")
_SECTOR_HEADER = re.compile(
    r"(?i)([sw] ?\d+)|(?:sector[ _.-]weight|sector|weight)(?:[ _.:-]+|(?=\d))(.+)"
)
_LABEL_WORDS = ("name", "id", "code", "label")
# Three thirds written to two places.
_ROUNDED_WEIGHTS = 0.0101


def _sector_name(header: str) -> str | None:
    match = _SECTOR_HEADER.fullmatch(header.strip())
    if not match or (match[2] or "").lower() in (*_LABEL_WORDS, "weight", "variance"):
        return None
    return f"sector {match[2] or match[1].upper()}"


_BOOK = Layout(
    {
        "name": NAME,
        "exposure": replace(
            MONEY, aliases="exposures ead exposureatdefault notional amount balance outstanding"
        ),
        "lgd": LOSS_GIVEN_DEFAULT,
        "recovery": RECOVERY,
        **_RATES,
        "rating": _RATING,
        "sector": Column(
            "sectors sectorname sectorid sectorcode sectorlabel industry", ranked=True
        ),
        "idiosyncratic": replace(
            _WEIGHT, aliases="idiosyncraticshare idiosyncraticweight specific", units_key=""
        ),
    },
    needs=(("exposure",), ("pd", "rating")),
    family=Family("sector", _WEIGHT, _sector_name),
)
_SCALE = Layout({"rating": _RATING, **_RATES}, needs=(("rating",), ("pd",)))


def read_exposures(
    source: Source, ratings: Source | None = None, variances: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """Read a loan book, a row for each obligor.

    Parameters
    ----------
    source : Source
        With the columns ``exposure``, and ``pd`` or ``rating``; and any of ``name``, ``lgd`` or
        ``recovery``, ``sd``, ``idiosyncratic``, and ``sector`` or weights such as ``S1``, ``S2``.
    ratings : Source, optional
        The ``pd``, and perhaps its standard deviation ``sd``, of each ``rating``.
    variances : mapping, optional
        The variance of each sector, by its name. By default they follow from ``sd``, as in the
        CreditRisk+ manual: a sector's deviation is its weighted sum of ``sd`` over that of ``pd``.

    Returns
    -------
    dict
        ``names``, and the keywords of `CreditRiskPlus` that the files settle: ``exposures`` and
        ``default_probabilities``, and perhaps ``lgd``, ``sectors`` or ``weights``,
        ``sector_names``, ``idiosyncratic`` and ``variances``.
    """
    table = source.open(_BOOK)
    book: dict[str, Any] = {"names": _names(table), "exposures": table.numbers("exposure")}
    rates = _rates(table, ratings)
    book["default_probabilities"] = rates["pd"]
    if "lgd" in table:
        book["lgd"] = table.numbers("lgd")
    elif "recovery" in table:
        book["lgd"] = 1.0 - table.numbers("recovery")
    book |= _sectors(table)
    if variances is not None:
        with located(table.place()):
            book["variances"] = _in_order(variances, book.get("sector_names", ()))
    elif "sd" in rates:
        mean, deviation = (_by_sector(book, rates[name]) for name in ("pd", "sd"))
        book["variances"] = (deviation / np.where(mean > 0, mean, np.inf)) ** 2
    return book


def _names(table: "Table") -> tuple[str, ...]:
    if "name" not in table:
        return tuple(f"row {row}" for row in table.rows.tolist())
    names = table.labels("name")
    table.require_once("name", names.codes, "the name")
    return tuple(names.distinct)


def _rates(table: "Table", ratings: Source | None) -> dict[str, np.ndarray]:
    """Return each obligor's ``pd``, and ``sd`` if there is one."""
    own = {name: table.numbers(name) for name in _RATES if name in table}
    if ratings is None:
        if "pd" not in own:
            raise InputError(
                f"{table.place(column='rating')}: ratings need a table of their default "
                "probabilities; give ratings, or add a column 'pd'"
            )
        return own
    if "pd" in own:
        raise InputError(
            f"{table.place(column='pd')}: there is a table of ratings too; leave that out, or this "
            'column with columns = { pd = "" }'
        )
    scale = ratings.open(_SCALE)
    known, used = scale.labels("rating"), table.labels("rating")
    known_keys = [_rating_key(rating) for rating in known.distinct]
    scale.require_once("rating", np.array(known_keys)[known.codes], "the rating")
    row_of = {key: row for row, key in enumerate(known_keys)}
    rows = np.array([row_of.get(_rating_key(rating), -1) for rating in used.distinct])[used.codes]
    table.require("rating", rows >= 0, f"it is not a rating of {scale.place()}")
    return {name: scale.numbers(name)[rows] for name in _RATES if name in scale} | own


def _rating_key(rating: str) -> str:
    """Return one spelling for 8 and 8.0, and for BBB- with any dash."""
    return re.sub(r"^(\d+)[.,]0+$", r"\1", re.sub("[−–]", "-", rating.lower()))


def _sectors(table: "Table") -> dict[str, Any]:
    found: dict[str, Any] = {}
    columns = table.family()
    if columns and "sector" in table:
        raise InputError(
            f"{table.place(column='sector')}: there are weights too, such as "
            f"{table.heading(columns[0]).text!r}; delete them, or choose this column with "
            f'columns = {{ sector = "{table.heading("sector").text}" }}'
        )
    if columns:
        # In order of name, so that the order of the columns makes no difference.
        columns.sort(key=_natural_order)
        names = tuple(column.removeprefix("sector ") for column in columns)
        return {"weights": _weights(table, columns), "sector_names": names}
    if "sector" in table:
        labels = table.labels("sector")
        order = sorted(
            range(len(labels.distinct)), key=lambda i: _natural_order(labels.distinct[i])
        )
        found["sectors"] = np.argsort(order)[labels.codes]
        found["sector_names"] = tuple(labels.distinct[i] for i in order)
    elif "sector" not in table.source.columns:
        _warn_of_unread_weights(table)
    if "idiosyncratic" in table:
        found["idiosyncratic"] = table.numbers("idiosyncratic")
    return found


def _natural_order(name: str) -> list[Any]:
    """Return a key that puts S2 before S10."""
    parts = re.split(r"(\d{1,18})", name.lower())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]


def _weights(table: "Table", columns: list[str]) -> np.ndarray:
    weights = np.stack([table.numbers(column) for column in columns], axis=1)
    total = weights.sum(axis=1)
    if "idiosyncratic" in table:
        complete = np.abs(total + table.numbers("idiosyncratic") - 1) <= _ROUNDED_WEIGHTS
        table.require("idiosyncratic", complete, "with the sector weights it must add up to 1")
    if (over := total > 1 + 1e-9).any():
        row = int(over.argmax())
        reason = f"the row's sector weights add up to {total[row]:.10g}, which is more than 1"
        raise table.refusal(row, columns[weights[row].argmax()], reason)
    return weights


def _warn_of_unread_weights(table: "Table") -> None:
    """Weights under headers like Energy would otherwise become one sector in silence."""
    shares = [table.headings[at].text for at in table.unread() if table.holds_shares(at)]
    if len(shares) > 1:
        warn(
            f"{table.place()}: the columns {', '.join(map(repr, shares))} are not read; if they "
            f'are sector weights, set columns = {{ "sector {shares[0]}" = "{shares[0]}", ... }}, '
            'and if not, sector = ""',
            UserWarning,
        )


def _by_sector(book: dict[str, Any], rates: np.ndarray) -> np.ndarray:
    if "weights" in book:
        return rates @ book["weights"]
    sectors = book.get("sectors", np.zeros(rates.size, dtype=int))
    return np.bincount(sectors, rates * (1.0 - book.get("idiosyncratic", 0.0)))


def _in_order(variances: Mapping[str, Any], names: tuple[str, ...]) -> list[Any]:
    if not names:
        raise InputError("the table has no sectors, so variances must be one number")
    known = [name.lower() for name in names]
    given = {name.strip().lower(): variance for name, variance in variances.items()}
    for name in variances:
        if name.strip().lower() not in known:
            raise unknown_name("sector in variances", name, names)
    for name in names:
        if name.lower() not in given:
            raise InputError(f"variances has no entry for the sector {name!r}")
    return [given[name] for name in known]
