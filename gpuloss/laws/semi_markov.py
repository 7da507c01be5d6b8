"""What describes a semi-Markov process: its embedded chain and its dwell times."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuloss.domains import Domain, Probabilities, Several, refusal
from gpuloss.laws.severity import Severity
from gpuloss.laws.transforms import has_transform
from gpuloss.values import Value, declare
from gpuloss_backends.backend import Shape

MAX_STATES = 200


@dataclass(frozen=True)
class Transitions(Probabilities):
    """A square matrix whose rows are probabilities."""

    axes: int = 2

    def is_absent(self, values: Any, entry: Shape) -> bool:
        """A probability of zero is a move that the chain does not have."""
        return not values[..., *entry].any()

    def redundancy(self, moved: list[Shape], shape: Shape) -> int:
        """Scaling a row changes nothing; a row with one entry named is taken to have others."""
        rows = [row for row, _ in moved]
        whole = len(set(rows)) == shape[0]
        return sum(whole or rows.count(row) == shape[1] for row in set(rows))

    def _check_entries(self, name: str, array: np.ndarray) -> None:
        if not array.shape[-2] == array.shape[-1] <= MAX_STATES:
            allowed = f"that of a square matrix of at most {MAX_STATES} states"
            raise refusal(f"the shape of {name}", array.shape, allowed)
        super()._check_entries(name, array)


class Never(Value):
    """Stands for the dwell law of a transition that has no probability."""


@dataclass(frozen=True)
class _DwellLaw(Domain):
    optional: bool = False

    def check(self, name: str, value: Any) -> Severity | Never:
        if self.optional and (value is None or isinstance(value, Never)):
            return Never()
        if not has_transform(value):
            allowed = "Exponential, Erlang, Hypoexponential, Hyperexponential, Gamma, or a Mixture"
            raise refusal(name, value, f"a dwell law: {allowed} of them")
        return value


_ROW = Several(_DwellLaw(optional=True), MAX_STATES)


class ByDestination(Value):
    """The dwell laws of one state, by the state that comes next."""

    laws: tuple[Severity | Never, ...] = declare(_ROW)


@dataclass(frozen=True)
class _StateDwell(Domain):
    def check(self, name: str, value: Any) -> Severity | ByDestination | Never:
        if isinstance(value, list | tuple):
            return ByDestination(laws=_ROW.check(name, value))
        return value if isinstance(value, ByDestination) else _DwellLaw().check(name, value)


@dataclass(frozen=True)
class ByState(Domain):
    """One value for all states, or a list with one for each."""

    item: Domain

    def check(self, name: str, value: Any) -> Any:
        """Return the value, or a tuple."""
        several = isinstance(value, list | tuple)
        return (Several(self.item, MAX_STATES) if several else self.item).check(name, value)


DWELL = ByState(_StateDwell())
