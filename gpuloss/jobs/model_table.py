"""The ``[model]`` table, completed from the files that go with it."""

from typing import Any

from gpuloss.domains import Instance
from gpuloss.jobs import schema, units
from gpuloss.jobs.inputs import Inputs
from gpuloss.models import KINDS
from gpuloss.models.storage import from_keywords, load_model, to_keywords
from gpuloss.values import Value
from gpuloss_backends.errors import InputError, located

_DEPENDENCE = {"correlation", "loadings"}
_FILE = Instance(str, "the path of a saved model")


def read_model(
    tables: schema.JobTables, inputs: Inputs, terms: dict[str, Any], *, on_curve: bool = False
) -> tuple[Value, tuple[str, ...]]:
    """Return a job's model, and the labels of its names or classes if a table gives them.

    A copula that is priced `on_curve` needs no correlation of its own.
    """
    if not tables.model:
        raise InputError("model is missing")
    names = _names(tables, inputs)
    labels: tuple[str, ...] = ()
    with located("model"):
        own = {key: value for key, value in tables.model.items() if key != "file"}
        keywords = units.with_amounts(_with_samples(own, inputs))
        if "file" in tables.model:
            saved = load_model(inputs.path(_FILE.check("file", tables.model["file"])))
            keywords = to_keywords(saved) | keywords
        if names is not None:
            from gpuloss.jobs.portfolio import with_names

            keywords, labels = with_names(keywords, names, tables.names.shape, terms)
        is_copula = keywords.get("kind") == "gaussian-copula"
        if is_copula and tables.base_correlation and not keywords.keys() & _DEPENDENCE:
            if not on_curve:
                raise InputError(
                    "correlation is missing; [base_correlation] stands in for it only in "
                    "gpuloss price and gpuloss risk"
                )
            keywords["correlation"] = 0.0
        if (book := tables.exposures) is None:
            model = from_keywords(keywords, KINDS)
        else:
            from gpuloss.jobs.loan_book import read_loan_book

            if keywords.pop("kind", None) != "credit-risk-plus":
                raise InputError('[exposures] needs kind = "credit-risk-plus"')
            ratings = None if book.ratings is None else inputs.source(book.ratings)
            model, labels = read_loan_book(inputs.source(book), ratings, keywords)
        if model.batch_shape:
            raise InputError(
                f"a job takes one parameter set, and this is a batch of shape {model.batch_shape}"
            )
    return model, labels


def _names(tables: schema.JobTables, inputs: Inputs) -> Any:
    if tables.cds and tables.names.file is not None:
        raise InputError("give the names either in [[cds]] or in names.file, and not both")
    if tables.cds:
        from gpuloss.jobs.portfolio import listed_names

        return listed_names(tables.cds)
    if tables.names.file is not None:
        from gpuloss.jobs.tables import read_names

        return inputs.read(read_names, tables.names)
    if tables.names.model_fields_set:
        raise InputError("names.file is missing")
    return None


def _with_samples(value: Any, inputs: Inputs) -> Any:
    """Return nested keywords in which each empirical law has the sample of its file."""
    if isinstance(value, list):
        return [_with_samples(item, inputs) for item in value]
    if not isinstance(value, dict):
        return value
    if value.get("kind") != "empirical" or "file" not in value:
        return {key: _with_samples(item, inputs) for key, item in value.items()}
    from gpuloss.jobs.tables import read_sample

    table = schema.validate(schema.FileTable, {k: v for k, v in value.items() if k != "kind"})
    return {"kind": "empirical", "sample": inputs.read(read_sample, table)}
