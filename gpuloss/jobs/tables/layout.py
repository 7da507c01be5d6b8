"""The columns of a kind of table, declared as data."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

from gpuloss.domains import FRACTION, Real


@dataclass(frozen=True)
class Column:
    """A column of text, times or dates.

    Attributes
    ----------
    aliases : str
        Other headers that it goes by, between spaces, in lower case and without punctuation.
    ranked : bool
        Whether the earliest alias wins if a file has several; if not, the user must choose.
    """

    aliases: str = ""
    ranked: bool = False


@dataclass(frozen=True)
class Numbers(Column):
    """A column of numbers.

    Attributes
    ----------
    domain : Real
    is_money : bool
        Whether it may carry a currency sign, in place of % or bp.
    bare_limit : float
        Above this size, a number with no stated unit has lost one.
    may_mix : bool
        Whether 0.4 may stand beside 35%, because 0.4% would make no sense.
    least_plausible : float
        If the unit in the header leaves every number at or below this, they were fractions.
    units_key : str
        A key of ``units`` that serves if the column's own name is not there.
    """

    domain: Real = FRACTION
    is_money: bool = False
    bare_limit: float = 1.0
    may_mix: bool = False
    least_plausible: float = 0.0
    units_key: str = ""


@dataclass(frozen=True)
class Family:
    """Any number of like columns, such as a spread for each tenor.

    Attributes
    ----------
    key : str
        Stands for them all in ``columns`` and ``units``.
    column : Numbers
    name_of : callable
        Returns our name for a header without its unit, or None if it is not of the family.
    """

    key: str
    column: Numbers
    name_of: Callable[[str], str | None]


@dataclass(frozen=True)
class Layout:
    """A kind of table.

    Attributes
    ----------
    columns : mapping
        By our name.
    needs : tuple of tuple of str
        The header has at least one column of each group. With none, any header serves.
    family : Family, optional
    lone_column : str, optional
        What the column of a table that has only one is, whatever its header.
    """

    columns: Mapping[str, Column] = field(default_factory=dict)
    needs: tuple[tuple[str, ...], ...] = ()
    family: Family | None = None
    lone_column: str | None = None

    def column(self, name: str) -> Column:
        """Return the declaration of one of our columns."""
        return self.columns[name] if name in self.columns or not self.family else self.family.column


def just_below(limit: float) -> float:
    """Return a `bare_limit` that refuses `limit` itself too."""
    return math.nextafter(limit, 0.0)


NOT_NEGATIVE = Real(0.0, math.inf, open_high=True)
# Longer than any bond, and shorter than a number of days or a spreadsheet's serial date.
TENOR = Real(0.0, 150.0, open_low=True)
MONEY = Numbers(domain=NOT_NEGATIVE, is_money=True, bare_limit=math.inf)
SHARE = Numbers(may_mix=True, least_plausible=0.01)

NAME = Column(
    "cpname obligor obligorname ticker issuer issuername entity referenceentity counterparty "
    "borrower company companyname customer shortname id obligorid loanid cpnumber",
    ranked=True,
)
RECOVERY = replace(SHARE, aliases="recoveryrate recoveries rec recrate rr")
LOSS_GIVEN_DEFAULT = replace(SHARE, aliases="lossgivendefault")
