"""A model with its contract: all that one point of a sweep starts from."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from gpuloss.calibration.quotes import Quote
from gpuloss.domains import Instance
from gpuloss.jobs.sweep.identity import describe, digest
from gpuloss.laws.discount import Discounting
from gpuloss.pricing.instruments import Instrument
from gpuloss.values import (
    V,
    Value,
    declare,
    map_parameters,
    named_parameters,
    with_parameters,
)
from gpuloss_backends.backend import Backend

TERMS = ("maturity", "frequency", "convention", "valuation")
HOST = Backend()


class Case(Value):
    """All that a task needs: a model, its discounting, instruments or quotes, and terms."""

    model: Any = declare(Instance(Value, "a gpuloss model"))
    curve: Discounting = declare(Instance(Discounting, "a rate or a curve"))
    entries: tuple[Instrument | Quote, ...] = declare(Instance(tuple, "a tuple"))
    terms: dict[str, Any] = declare(Instance(dict, "a dict"))

    @property
    def instruments(self) -> list[Instrument]:
        """The instrument of each entry."""
        return [e.instrument if isinstance(e, Quote) else e for e in self.entries]

    @property
    def quotes(self) -> dict[int, Quote]:
        """The entries that are quotes, by position."""
        return {i: entry for i, entry in enumerate(self.entries) if isinstance(entry, Quote)}

    def signature(self) -> str:
        """Return what cases share if they differ in continuous parameters alone."""
        return digest(describe(map_parameters(self, lambda array, _: np.shape(array))))

    @classmethod
    def stack(cls, cases: Sequence[Self], index: np.ndarray) -> Self:
        """Return ``cases[index]``, which share a signature, as one batch."""
        if len(cases) == 1:
            return cases[0]
        used, rows = np.unique(index, return_inverse=True)
        each = [{path: array for path, _, array in named_parameters(cases[i])} for i in used]
        stacks = {path: np.array([own[path] for own in each]) for path in each[0] if each[1:]}
        differing = {path: s[rows] for path, s in stacks.items() if (s != s[0]).any()}
        return with_parameters(cases[used[0]], differing)


def flattened(value: V) -> V:
    """Return a host value with at most one batch axis as a flat one."""
    return map_parameters(value, lambda a, axes: np.asarray(a if np.ndim(a) > axes else [a]))
