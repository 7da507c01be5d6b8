"""Models as versioned JSON text."""

import json
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from gpuloss._version import __version__
from gpuloss.domains import Choice
from gpuloss.files import read_text, write_atomically
from gpuloss.laws import LAWS
from gpuloss.models import KINDS
from gpuloss.values import V, Value, build
from gpuloss_backends.errors import InputError, located, warn

_FORMAT = "gpuloss-model"
_VERSION = 1


def to_keywords(value: Value, kinds: Mapping[str, type[Value]] = KINDS) -> dict[str, Any]:
    """Return a value's ``kind`` and constructor keywords, as plain numbers, lists and tables."""
    kind = next((kind for kind, cls in kinds.items() if isinstance(value, cls)), None)
    own = type(value)
    if kind is None or value._domains.keys() - kinds[kind]._domains.keys():
        raise InputError(f"a {own.__name__} cannot be saved (allowed: {', '.join(kinds)})")
    if not own.__module__.startswith("gpuloss."):
        warn(f"a {own.__name__} is saved as a plain {kinds[kind].__name__}", UserWarning)

    def plain(field: Any) -> Any:
        if isinstance(field, tuple):
            return [plain(part) for part in field]
        if isinstance(field, Value):
            return to_keywords(field, LAWS)
        return field.tolist() if isinstance(field, np.ndarray) else field

    return {"kind": kind} | {name: plain(f) for name, f in vars(value).items() if f is not None}


def from_keywords(keywords: Mapping[str, Any], kinds: Mapping[str, type[V]]) -> V:
    """Return what ``kind`` and constructor keywords describe; a table among them is a law."""
    if "kind" not in keywords:
        raise InputError(f"the key 'kind' is missing (allowed: {', '.join(kinds)})")

    def with_laws(place: str, field: Any) -> Any:
        if isinstance(field, list) and any(isinstance(part, dict | list) for part in field):
            return [with_laws(f"{place}[{i}]", part) for i, part in enumerate(field)]
        with located(place):
            return from_keywords(field, LAWS) if isinstance(field, dict) else field

    kind = kinds[Choice(tuple(kinds)).check("kind", keywords["kind"])]
    return build(kind, {name: with_laws(name, f) for name, f in keywords.items() if name != "kind"})


def save_model(model: Value, path: str | os.PathLike[str]) -> None:
    """Write a model, batched or not, to a JSON file that `load_model` and job files read.

    Parameters
    ----------
    model : Model
    path : str or path
        Replaced atomically. Numbers keep every digit.
    """
    keywords = to_keywords(model)
    if 0 in model.batch_shape:
        raise InputError(f"the batch of shape {model.batch_shape} is empty: nothing to save")
    header = {"format": _FORMAT, "version": _VERSION, "gpuloss": __version__}
    lines = [f'  "{key}": {json.dumps(value)},' for key, value in header.items()]
    body = ",\n".join(f'    "{key}": {json.dumps(value)}' for key, value in keywords.items())
    write_atomically(path, "\n".join(["{", *lines, '  "model": {', body, "  }", "}\n"]).encode())


def load_model(path: str | os.PathLike[str]) -> Any:
    """Read a model that `save_model`, ``Fit.save`` or ``gpuloss calibrate --save`` wrote.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Model
        Equal to the one that was saved.
    """
    document = read_document(path, _FORMAT, _VERSION, "a saved model")
    if not isinstance(document.get("model"), dict):
        raise InputError(f'{path} is not a saved model: it needs "model"')
    with located(path):
        return from_keywords(document["model"], KINDS)


def read_document(path: str | os.PathLike[str], form: str, version: int, what: str) -> Any:
    """Return the JSON object of one of our stored formats, after checking its version."""
    text = read_text(path)
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}") from None
    if not isinstance(document, dict) or document.get("format") != form:
        raise InputError(f'{path} is not {what}: it needs "format": "{form}"')
    if document.get("version") != version:
        raise InputError(
            f"{path} has format version {document.get('version')!r}, and gpuloss {__version__} "
            f"reads version {version}; upgrade gpuloss"
        )
    return document
