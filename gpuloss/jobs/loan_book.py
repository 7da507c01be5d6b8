"""A loan book from a job's table of exposures and its other keys."""

from collections.abc import Mapping
from typing import Any

from gpuloss.domains import refusal
from gpuloss.jobs.tables import Source, read_exposures
from gpuloss.models.credit_risk_plus import CreditRiskPlus
from gpuloss.values import build


def read_loan_book(
    exposures: Source, ratings: Source | None, keywords: Mapping[str, Any]
) -> tuple[CreditRiskPlus, tuple[str, ...]]:
    """Return the model, and the names of its obligors.

    Parameters
    ----------
    exposures, ratings : Source
        As for `read_exposures`.
    keywords : mapping
        Those of `CreditRiskPlus`, which take the place of the table's columns. ``variances`` is
        one number, or a mapping by sector name.
    """
    given = dict(keywords)
    variances = given.get("variances")
    if isinstance(variances, list):
        # The order in which a table's sectors are numbered is no business of the job's.
        raise refusal("variances", variances, "a number, or a table such as { Energy = 0.5 }")
    by_name = given.pop("variances") if isinstance(variances, Mapping) else None
    found = read_exposures(exposures, ratings, by_name)
    names = found.pop("names")
    return build(CreditRiskPlus, found | given), names
