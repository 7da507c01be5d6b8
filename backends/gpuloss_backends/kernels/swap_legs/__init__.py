"""The two legs of swaps, from their expected curves.

``swap_legs(backend, loss, written_down, at_loss, at_payment, accruals, earned)`` returns the
protection leg and the annuity, each (rows, swaps). Any array of rows may have one for all.

loss, written_down : (rows, swaps, periods)
    The payout so far, and the notional that no longer pays premium.
at_loss, at_payment : (rows, periods)
    The discount factors of a period's losses and of its premium.
accruals : host array (periods,)
earned : float
    The share of a period's premium that the notional lost in it still earns, paid at the loss.
"""

from typing import Any

import numpy as np

from gpuloss_backends.backend import Backend
from gpuloss_backends.kernels.kernel import Kernel


def _sample(backend: Backend, rows: int) -> tuple[Any, ...]:
    random = np.random.default_rng(0)
    shapes = (rows, 4, 20), (1, 4, 20), (1, 20), (rows, 20)
    return *(backend.asarray(random.random(shape)) for shape in shapes), random.random(20), 0.5


swap_legs = Kernel(__name__, ("portable", "compiled"), _sample)
