"""Models as versioned JSON text."""

import json
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from gpuloss._version import __version__
from gpuloss.domains import Choice, Instance
from gpuloss.files import read_text, write_atomically
from gpuloss.models import MODELS
from gpuloss.models.base import Model
from gpuloss.values import build
from gpuloss_backends.errors import InputError, located

_FORMAT = "gpuloss-model"
_VERSION = 1
_SHIPPED = Instance(tuple(MODELS.values()), "one of gpuloss's models")


def to_keywords(model: Model) -> dict[str, Any]:
    """Return a model's ``kind`` and constructor keywords, as plain numbers and lists."""
    _SHIPPED.check("model", model)
    kind = next(kind for kind, cls in MODELS.items() if isinstance(model, cls))
    fields = {name: value for name, value in vars(model).items() if value is not None}
    return {"kind": kind} | {
        name: value.tolist() if isinstance(value, np.ndarray) else value
        for name, value in fields.items()
    }


def from_keywords(keywords: Mapping[str, Any]) -> Model:
    """Return the model that ``kind`` and constructor keywords describe."""
    fields = dict(keywords)
    if "kind" not in fields:
        raise InputError(f"the key 'kind' is missing (allowed: {', '.join(MODELS)})")
    return build(MODELS[Choice(tuple(MODELS)).check("kind", fields.pop("kind"))], fields)


def save_model(model: Model, path: str | os.PathLike[str]) -> None:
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


def load_model(path: str | os.PathLike[str]) -> Model:
    """Read a model that `save_model`, ``Fit.save`` or ``gpuloss calibrate --save`` wrote.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Model
        Equal to the one that was saved.
    """
    text = read_text(path)
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}") from None
    is_ours = isinstance(document, dict) and document.get("format") == _FORMAT
    if not is_ours or not isinstance(document.get("model"), dict):
        raise InputError(f'{path} is not a saved model: it needs "format": "{_FORMAT}" and "model"')
    if document.get("version") != _VERSION:
        raise InputError(
            f"{path} has format version {document.get('version')!r}, and gpuloss {__version__} "
            f"reads version {_VERSION}; upgrade gpuloss"
        )
    with located(path):
        return from_keywords(document["model"])
