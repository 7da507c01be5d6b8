"""CreditRisk+ for a million obligors in 20 sectors."""

import numpy as np

import gpuloss as gl
from harness import Workload

OBLIGORS, SECTORS, LEVELS = 10**6, 20, (0.99, 0.999)


def book() -> gl.CreditRiskPlus:
    """Return a book with lognormal exposures, and 30% of each default rate idiosyncratic."""
    random = np.random.default_rng(0)
    return gl.CreditRiskPlus(
        exposures=random.lognormal(11, 1.5, OBLIGORS),
        default_probabilities=random.uniform(0.001, 0.03, OBLIGORS),
        lgd=random.uniform(0.2, 0.7, OBLIGORS),
        sectors=random.integers(0, SECTORS, OBLIGORS),
        variances=random.uniform(0.2, 1.5, SECTORS),
        idiosyncratic=0.3,
    )


WORKLOADS: list[Workload] = []
SCALE_RUNS = {
    "loan-book-loss": lambda: book().loss(),
    "loan-book-contributions": lambda: book().contributions(LEVELS),
}
