"""The effects on the array API: all cases and nodes advance together."""

from gpuloss_backends import special
from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.factor_recursion import summed_over_nodes
from gpuloss_backends.kernels.factor_recursion.portable import no_loss, with_names


def run(
    backend: Backend,
    offsets: Array,
    slopes: Array,
    sizes: Array | None,
    nodes: Array,
    weights: Array,
    changed: Array,
    payoffs: Array,
) -> Array:
    """Return the effects; the package describes the arguments."""
    xp, names, levels = backend.xp, offsets.shape[1], payoffs.shape[2]

    def after(steps: Array) -> Array:
        reached = xp.astype(xp.minimum(backend.arange(0, levels) + steps, levels - 1.0), xp.int64)
        return xp.take_along_axis(payoffs, xp.broadcast_to(reached, payoffs.shape), axis=2)

    def effects(law: Array, nodes: Array, absent: range) -> list[Array]:
        if (half := len(absent) // 2) > 0:
            found, halves = [], (absent[:half], absent[half:])
            for kept, added in halves, halves[::-1]:
                more = with_names(backend, law, offsets, slopes, sizes, nodes, added)
                found += effects(more, nodes, kept)
            return found
        name = absent[0]
        size = backend.full((1, 1, 1), 1.0) if sizes is None else sizes[:, name, None, None]
        whole = xp.floor(size)
        gain = after(whole) + (size - whole) * (after(whole + 1.0) - after(whole)) - payoffs
        shift = (slopes[:, name, None] * nodes)[:, None, :]
        now = special.ndtr(backend, offsets[:, name, None, None] - shift)
        rise = special.ndtr(backend, changed[:, :, name, None] - shift) - now
        return [rise @ xp.matrix_transpose(gain @ law)]

    def part(nodes: Array, weights: Array) -> Array:
        return xp.stack(effects(no_loss(backend, weights, levels), nodes, range(names)), axis=1)

    return summed_over_nodes(backend, part, nodes, weights, (6 + names.bit_length()) * levels)
