"""What a change to one name does to expected payoffs, for every name of a pool in turn.

``name_effects(backend, offsets, slopes, sizes, nodes, weights, changed, payoffs)`` returns the
changes, of shape (cases, names, scenarios, payoffs). The first five arguments are those of
`factor_recursion`.

changed : (cases, scenarios, names)
    The offset that each name takes in each scenario, while the others keep theirs.
payoffs : (cases, payoffs, levels)
    Constant from the last level on.

A payoff is linear in one name's conditional probability, with a slope that follows from the law
of all the others. Those laws come from halving the pool again and again, each half being added
for the sake of the other: n log n steps in all, and none of them an unstable removal of a name.
"""

from typing import Any

import numpy as np

from gpuloss_backends.backend import Backend
from gpuloss_backends.kernels.factor_recursion import sample_pool
from gpuloss_backends.kernels.kernel import Kernel


def _sample(backend: Backend, rows: int) -> tuple[Any, ...]:
    random, pool = np.random.default_rng(1), sample_pool(backend, rows)
    changed = random.normal(0, 5, (rows, 2, pool[0].shape[1]))
    return *pool, backend.asarray(changed), backend.asarray(random.random((rows, 3, 9)))


name_effects = Kernel(__name__, ("portable", "compiled", "cuda"), _sample)
