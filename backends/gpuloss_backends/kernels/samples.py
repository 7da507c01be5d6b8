"""Small inputs on which the forms of a kernel are compared."""

import numpy as np

from gpuloss_backends.backend import Array, Backend


def regime_chain(backend: Backend, rows: int) -> tuple[Array, Array, Array, Array]:
    """Return a generator, intensities, an initial law and the names at risk on each level."""
    random = np.random.default_rng(0)
    regimes = 5
    rates = random.random((rows, regimes, regimes)) * (1 - np.eye(regimes))
    generator = rates - np.eye(regimes) * rates.sum(axis=2, keepdims=True)
    intensities = random.random((rows, regimes)) * random.random((rows, 1))
    initial = random.dirichlet(np.ones(regimes), size=rows)
    at_risk = [12, 11, 10, 9, 8, 7, 6, 0]
    asarray = backend.asarray
    return asarray(generator), asarray(intensities), asarray(initial), asarray(at_risk)
