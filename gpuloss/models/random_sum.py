"""The law of a sum of a random number of lattice claims, by either engine."""

import numpy as np

from gpuloss.batch import take_rows
from gpuloss.domains import Choice
from gpuloss.laws.counts import Count
from gpuloss.numerics.compound_fft import compound_by_fft
from gpuloss.numerics.compound_panjer import compound_by_panjer
from gpuloss_backends.backend import Array, Backend

METHOD = Choice(("fft", "panjer"))
BYTES_PER_POINT = 160
"""The working memory of one row, with room for the FFT's padding."""


def random_sum(
    backend: Backend, count: Count, tails: Array, method: str, tolerance: float
) -> tuple[Array, Array]:
    """Return probabilities (rows or 1, points) and their summed error (rows or 1,).

    `count` is flat, and `tails` (rows or 1, points) is the chance that a claim passes each point.
    """
    xp = backend.xp
    base, factor = count._unmodified(backend)
    if factor is not None:
        tolerance = max(tolerance / float(xp.max(xp.maximum(factor, 1.0))), 1e-16)

    def generating(rows: np.ndarray | None, u: Array) -> Array:
        return (base if rows is None else take_rows(backend, base, rows))._generating(backend, u)

    def by_fft(share: float = 1.0) -> tuple[Array, Array]:
        return compound_by_fft(backend, generating, tails, share * tolerance)

    if method == "fft":
        law, error = by_fft()
    else:
        coefficients, claims = base._recursion(backend, tails[:, 0]), base._moments(backend)[0]
        law, error = compound_by_panjer(
            backend, coefficients, claims, tails, tolerance, lambda: by_fft(0.6)
        )
    if factor is None:
        return law, error
    law = law * factor[:, None]
    law[:, 0] = xp.maximum(count._generating(backend, -tails[:, :1])[:, 0], 0.0)
    return law, error * factor + 2.0**-51
