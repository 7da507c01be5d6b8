"""The recursion in CUDA, with a thread for each case and node."""

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.factor_recursion import summed_over_nodes
from gpuloss_backends.kernels.kernel import contiguous, cuda_launcher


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
    (cases, names), launch = offsets.shape, cuda_launcher(backend, __package__, "add_names")
    sizes = backend.full((cases, names), 1.0) if sizes is None else sizes
    pool = [contiguous(backend, array) for array in (offsets, slopes, sizes)]

    def part(nodes: Array, weights: Array) -> Array:
        count = nodes.shape[1]
        laws = backend.full((cases, levels, count), 0.0)
        rule = contiguous(backend, nodes), contiguous(backend, weights)
        launch(cases * count, cases, names, count, levels, negligible, *pool, *rule, laws)
        return backend.xp.sum(laws, axis=2)

    return summed_over_nodes(backend, part, nodes, weights, levels)
