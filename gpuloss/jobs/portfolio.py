"""From a table of names to the keywords of a model."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuloss.calibration.hazards import bootstrap_hazards, fit_hazard
from gpuloss.jobs import schema, units
from gpuloss.jobs.tables import Names
from gpuloss_backends.errors import InputError, located

_DEFAULT_RECOVERY = 0.4


def listed_names(rows: Sequence[schema.CdsTable]) -> Names:
    """Return the ``[[cds]]`` entries of a job as a table."""
    try:
        curves = [{units.years(tenor): s for tenor, s in row.spreads.items()} for row in rows]
    except ValueError:
        raise InputError('cds: spreads needs tenors as its keys, as { 5Y = "45bp" }') from None
    tenors, names = sorted(curves[0]), [row.name for row in rows]
    for position, (row, curve) in enumerate(zip(rows, curves, strict=True)):
        if sorted(curve) != tenors or not 0 < len(curve) == len(row.spreads):
            raise InputError(f"cds[{position}]: every name needs the same tenors, each once")
        if row.name in names[:position]:
            raise InputError(f"cds[{position}]: the name {row.name!r} is there twice")

    def column(key: str, field: str) -> Any:
        cells = [getattr(row, field) for row in rows]
        if None in cells and any(cell is not None for cell in cells):
            raise InputError(f"cds[{cells.index(None)}].{key} is missing, and other names have one")
        return None if None in cells else tuple(cells)

    recoveries = column("recovery", "recovery")
    return Names(
        names=tuple(names),
        classes=column("class", "group"),
        recoveries=recoveries and np.array(recoveries),
        tenors=np.array(tenors),
        spreads=np.array([[curve[tenor] for tenor in tenors] for curve in curves]),
    )


def with_names(
    keywords: dict[str, Any], names: Names, shape: str, terms: dict[str, Any]
) -> tuple[dict[str, Any], tuple[str, ...]]:
    """Add to a model's `keywords` what `names` settles; also return its names or classes."""
    terms = {key: value for key, value in terms.items() if key != "maturity"} | {"shape": shape}
    if names.recoveries is not None and "recovery" in keywords:
        raise _twice("recovery", "recovery")
    if keywords.get("kind") == "gaussian-copula":
        return _by_name(keywords, names, terms), names.names
    if keywords.get("kind") == "semi-markov-shocks":
        raise InputError("a semi-markov-shocks model has no names")
    return _by_class(keywords, names, terms)


def _twice(key: str, column: str) -> InputError:
    return InputError(
        f"{key} is in the table of names too; remove it here, or leave the column out with "
        f'columns = {{ {column} = "" }}'
    )


def _by_name(keywords: dict[str, Any], names: Names, terms: dict[str, Any]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    columns = {"hazard": "hazards", "notional": "notionals", "loading": "loadings"}
    for column, key in columns.items():
        if (values := getattr(names, key)) is not None:
            if key in keywords:
                raise _twice(key, column)
            found[key] = values
    if (recoveries := names.recoveries) is not None:
        found["recovery"] = recoveries if np.ptp(recoveries) else recoveries[0]
    if names.spreads is not None:
        if "hazards" in keywords:
            raise InputError("hazards follow from the CDS spreads of the names; remove them here")
        recovery = (keywords | found).get("recovery", _DEFAULT_RECOVERY)
        found["hazards"] = bootstrap_hazards(
            names.tenors, names.spreads, recovery=recovery, names=names.names, **terms
        )
    return keywords | found


def _by_class(
    keywords: dict[str, Any], names: Names, terms: dict[str, Any]
) -> tuple[dict[str, Any], tuple[str, ...]]:
    """Names count as alike within a class, and ``names`` may say that they stand for more."""
    kind = keywords.get("kind")
    if names.notionals is not None and np.ptp(names.notionals):
        raise InputError(
            f"the names have unequal notionals, which a {kind} model cannot hold; "
            'columns = { notional = "" } treats them as equal'
        )
    sizes = keywords.get("names")
    has_groups = kind == "levy-frailty" if sizes is None else isinstance(sizes, list)
    classes = np.array(
        names.classes if has_groups and names.classes else ["pool"] * len(names.names)
    )
    if has_groups and not names.classes and isinstance(sizes, list) and len(sizes) == classes.size:
        classes = np.array(names.names)
    members = {str(label): np.flatnonzero(classes == label) for label in dict.fromkeys(classes)}
    if isinstance(sizes, list) and len(sizes) != len(members):
        raise InputError(f"names has {len(sizes)} groups, and the table has {len(members)} classes")
    found: dict[str, Any] = {"names": [rows.size for rows in members.values()]}
    if names.recoveries is not None:
        found["recovery"] = [_shared(names.recoveries[rows], c) for c, rows in members.items()]
    if not has_groups:
        found = {key: values[0] for key, values in found.items()}
    elif len(set(found.get("recovery", ()))) == 1:
        found["recovery"] = found["recovery"][0]
    found |= keywords
    if kind == "levy-frailty" and (names.spreads is not None or names.hazards is not None):
        if "hazards" in keywords:
            raise InputError("hazards follow from the table of names; remove them here")
        found["hazards"] = _class_hazards(names, members, found.get("recovery"), terms)
    return found, tuple(members) if has_groups else ()


def _shared(recoveries: np.ndarray, label: str) -> float:
    if np.ptp(recoveries):
        raise InputError(
            f"the names of {label!r} have recoveries from {recoveries.min():g} to "
            f"{recoveries.max():g}, and this model takes one; give it here, with "
            'columns = { recovery = "" }'
        )
    return float(recoveries[0])


def _class_hazards(
    names: Names, members: dict[str, np.ndarray], recovery: Any, terms: dict[str, Any]
) -> list[Any]:
    if names.spreads is None:
        assert names.hazards is not None
        return [float(names.hazards[rows].mean()) for rows in members.values()]
    each = recovery if isinstance(recovery, list) else [recovery] * len(members)
    if len(each) != len(members):
        raise InputError(f"recovery has {len(each)} values for {len(members)} classes")
    hazards = []
    for (label, rows), own in zip(members.items(), each, strict=True):
        with located(label):
            own, labels = _DEFAULT_RECOVERY if own is None else own, [names.names[i] for i in rows]
            curve = fit_hazard(
                names.tenors, names.spreads[rows], recovery=own, names=labels, **terms
            )
        hazards.append(curve)
    return hazards
