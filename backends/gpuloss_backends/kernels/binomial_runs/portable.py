"""The runs as one broadcast product."""

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.binomial_runs import FLOOR


def run(backend: Backend, firsts: Array, ratios: Array, odds: Array) -> Array:
    """Return the probabilities; the package describes the arguments."""
    xp, powers = backend.xp, [backend.xp.ones_like(odds)]
    for _ in range(ratios.shape[2] - 1):
        powers.append(powers[-1] * odds)
    laws = ratios[..., None] * xp.stack(powers, axis=1)[:, None, :, :] * firsts[:, :, None, :]
    return xp.reshape(laws + FLOOR, (odds.shape[0], -1, odds.shape[1]))
