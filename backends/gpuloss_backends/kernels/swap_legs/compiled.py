"""The legs on the CPU, in one pass over the curves."""

import numpy as np

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.kernel import contiguous
from gpuloss_backends.kernels.lanes import as_written, jit


def run(backend: Backend, *arguments: Array) -> tuple[Array, Array]:
    """Sum the legs; the package describes the arguments."""
    loss, written_down, at_loss, at_payment, _, earned = arguments
    shape = max(len(loss), len(written_down), len(at_loss), len(at_payment)), loss.shape[1]
    legs = np.empty(shape), np.empty(shape)
    _sum_legs(*[contiguous(backend, array) for array in arguments[:5]], earned, *legs)
    return legs


@jit
def _sum_legs(
    loss: Array,
    written_down: Array,
    at_loss: Array,
    at_payment: Array,
    accruals: Array,
    earned: float,
    protection: Array,
    annuity: Array,
) -> None:
    as_written()
    for row in range(len(annuity)):
        losses, gone = loss[row % len(loss)], written_down[row % len(written_down)]
        on_loss, on_payment = at_loss[row % len(at_loss)], at_payment[row % len(at_payment)]
        for swap in range(annuity.shape[1]):
            paid = premium = loss_before = gone_before = 0.0
            for period in range(accruals.size):
                lost, ended = losses[swap, period], gone[swap, period]
                paid += on_loss[period] * (lost - loss_before)
                accrued = earned * on_loss[period] * (ended - gone_before)
                premium += accruals[period] * (on_payment[period] * (1.0 - ended) + accrued)
                loss_before, gone_before = lost, ended
            protection[row, swap], annuity[row, swap] = paid, premium
