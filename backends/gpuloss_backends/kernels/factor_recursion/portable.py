"""The recursion on the array API: all cases and nodes advance together, a name at a time."""

from gpuloss_backends import special
from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.factor_recursion import summed_over_nodes


def run(
    backend: Backend,
    offsets: Array,
    slopes: Array,
    sizes: Array | None,
    nodes: Array,
    weights: Array,
    levels: int,
    negligible: float,
) -> Array:
    """Run the recursion; the package describes the arguments."""

    def part(nodes: Array, weights: Array) -> Array:
        law = no_loss(backend, weights, levels)
        law = with_names(backend, law, offsets, slopes, sizes, nodes, range(offsets.shape[1]))
        return backend.xp.sum(law, axis=2)

    return summed_over_nodes(backend, part, nodes, weights, 6 * levels)


def no_loss(backend: Backend, weights: Array, levels: int) -> Array:
    """Return the weighted laws (cases, levels, nodes) of an empty pool."""
    law = backend.full((weights.shape[0], levels, weights.shape[1]), 0.0)
    law[:, 0, :] = weights
    return law


def with_names(
    backend: Backend,
    law: Array,
    offsets: Array,
    slopes: Array,
    sizes: Array | None,
    nodes: Array,
    names: range,
) -> Array:
    """Return the laws (cases, levels, nodes) after `names` have joined the pool."""
    for name in names:
        x = (offsets[:, name, None] - slopes[:, name, None] * nodes)[:, None, :]
        moving = law * special.ndtr(backend, x)
        law = law * special.ndtr(backend, -x)
        if sizes is None:
            law[:, 1:, :] += moving[:, :-1, :]
            law[:, -1, :] += moving[:, -1, :]
        else:
            size = sizes[:, name, None, None]
            whole = backend.xp.floor(size)
            law += _raised(backend, moving * (1.0 - (size - whole)), whole)
            law += _raised(backend, moving * (size - whole), whole + 1.0)
    return law


def _raised(backend: Backend, law: Array, steps: Array) -> Array:
    xp, levels = backend.xp, law.shape[1]
    level = backend.arange(0, levels)[:, None]
    source = xp.broadcast_to(xp.astype(xp.maximum(level - steps, 0.0), xp.int64), law.shape)
    raised = xp.where(level >= steps, xp.take_along_axis(law, source, axis=1), 0.0)
    raised[:, -1, :] = xp.sum(xp.where(level + steps >= levels - 1.0, law, 0.0), axis=1)
    return raised
