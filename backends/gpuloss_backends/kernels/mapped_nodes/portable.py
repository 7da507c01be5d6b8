"""The nodes on the array API."""

from gpuloss_backends.backend import Array, Backend


def run(backend: Backend, maps: Array, count: int) -> tuple[Array, Array]:
    """Return the nodes and weights; the package describes the arguments."""
    xp, position = backend.xp, backend.arange(0, count)
    centre, width, start, step, gaps = (maps[:, column : column + 1] for column in range(5))
    place = start + step * xp.minimum(position, gaps)
    nodes = centre + width * xp.sinh(place)
    weights = xp.where(position <= gaps, xp.cosh(place) * xp.exp(-0.5 * nodes * nodes), 0.0)
    return nodes, weights / xp.sum(weights, axis=1, keepdims=True)
