"""The legs on the array API: a product of each curve with its weights."""

import numpy as np

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.chunking import spread_rows


def run(
    backend: Backend,
    loss: Array,
    written_down: Array,
    at_loss: Array,
    at_payment: Array,
    accruals: np.ndarray,
    earned: float,
) -> tuple[Array, Array]:
    """Sum the legs; the package describes the arguments."""
    rows = max(array.shape[0] for array in (loss, written_down, at_loss, at_payment))
    years = backend.asarray(accruals)
    premium = at_payment * years
    premium_lost = premium - _on_levels(backend, at_loss * (earned * years)) if earned else premium
    protection = (loss @ _on_levels(backend, at_loss)[:, :, None])[:, :, 0]
    riskless = backend.xp.sum(premium, axis=1, keepdims=True)
    annuity = riskless - (written_down @ premium_lost[:, :, None])[:, :, 0]
    return spread_rows(backend, protection, rows), spread_rows(backend, annuity, rows)


def _on_levels(backend: Backend, weights: Array) -> Array:
    """Turn weights on a curve's increments into weights on its levels (summation by parts)."""
    levels = backend.xp.asarray(weights, copy=True)
    levels[:, :-1] -= weights[:, 1:]
    return levels
