"""The effects in CUDA: a thread for each case and node, with a law for each depth of halving."""

import math

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.factor_recursion import BELOW_ROUNDING, summed_over_nodes
from gpuloss_backends.kernels.kernel import contiguous, cuda_launcher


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
    (cases, scenarios, names), (_, contracts, levels) = changed.shape, payoffs.shape
    depth, shape = (names - 1).bit_length(), (names, scenarios, contracts)
    sizes = backend.full((cases, names), 1.0) if sizes is None else sizes
    inputs = [contiguous(backend, array) for array in (offsets, slopes, sizes, changed, payoffs)]
    launch = cuda_launcher(backend, __package__, "halve")

    def part(*rule: Array) -> Array:
        count = rule[0].shape[1]
        laws = backend.full((cases, depth + 1, levels, count), 0.0)
        effects = backend.full((cases, *shape, count), 0.0)
        numbers = *effects.shape, depth, levels, BELOW_ROUNDING
        arrays = *inputs, *(contiguous(backend, array) for array in rule), laws, effects
        launch(cases * count, *numbers, *arrays)
        return backend.xp.sum(effects, axis=4)

    return summed_over_nodes(backend, part, nodes, weights, (depth + 1) * levels + math.prod(shape))
