"""A Laplace transform as seen from several windows of time at once, each rescaled to end at 1."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpuloss.numerics.laguerre.sampling import complex_array, sampled
from gpuloss_backends.backend import Array, Backend


class Rescaled(NamedTuple):
    """The transforms of ``f(end * t)`` for each of the host `ends`."""

    backend: Backend
    transform: Callable[..., Any]
    ends: np.ndarray

    def at(self, s: np.ndarray) -> Array:
        """Return (rows, windows, nodes), for host nodes (nodes,) or (windows, nodes)."""
        backend, rates = self.backend, 1 / self.ends[:, None]
        nodes = s * rates
        found = sampled(backend, "transform", self.transform, complex_array(backend, nodes.ravel()))
        found = backend.xp.reshape(found, (math.prod(found.shape[:-1]), *nodes.shape))
        return found * complex_array(backend, rates)

    def only(self, windows: np.ndarray) -> "Rescaled":
        """Return the same for some of the windows."""
        return Rescaled(self.backend, self.transform, self.ends[windows])


class Found(NamedTuple):
    """Values, errors, and the sizes that those are judged by; each is (rows, times)."""

    values: Array
    errors: Array
    sizes: Array
