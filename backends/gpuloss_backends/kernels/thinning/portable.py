"""Candidates on the array API."""

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.philox import uniforms


def run(
    backend: Backend, seed: int, streams: Array, paths: Array, first: int, count: int, clock: Array
) -> Array:
    """Draw the candidates; the package describes the arguments."""
    xp = backend.xp
    events = xp.arange(first, first + count, dtype=xp.int64, device=backend.device)
    gap, height, mark = uniforms(backend, seed, events[:, None], streams[:, None, None], paths)
    return xp.stack([clock[:, None, :] - xp.cumulative_sum(xp.log(gap), axis=1), height, mark])
