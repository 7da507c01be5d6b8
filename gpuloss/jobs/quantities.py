"""Which distributions each kind of model gives, by the names that job files use."""

from typing import Any

from gpuloss.distribution import Distribution
from gpuloss.domains import Choice
from gpuloss.models.base import Model
from gpuloss.models.pool import Pool
from gpuloss.models.recovery import RecoveryProcess
from gpuloss.values import Value

LEVELS = (0.95, 0.99, 0.999)
NO_QUOTES = "there are no quotes to fit: give a tranche a spread or an upfront"


def has_times(model: Value) -> bool:
    """Return whether the model's distributions depend on a time."""
    return isinstance(model, Model | RecoveryProcess)


def checked_quantity(name: str, model: Value, quantity: str | None) -> str:
    """Return `quantity` if the model has it; by default, the model's main one."""
    known: tuple[str, ...] = ("loss", "defaults") if isinstance(model, Pool) else ("loss",)
    if isinstance(model, RecoveryProcess):
        known = ("recovery-rate", "remaining-debt")
    return Choice(known).check(name, quantity or known[0])


def distribution_of(model: Value, quantity: str, times: Any) -> Distribution:
    """Return the distribution of a checked `quantity`, at `times` if the model has them."""
    method = getattr(model, quantity.replace("-", "_"))
    return method(times) if has_times(model) else method()
