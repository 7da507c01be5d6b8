"""The pair's law by matrix products, with both classes padded to the larger one's width."""

from collections.abc import Callable

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.frailty_pair import LEAST, MOST, antidiagonal_sums, log_choices

_LOWEST_LOG = -140.0  # subnormal numbers would slow the products


def run(
    backend: Backend,
    sizes: tuple[int, int],
    levels: int,
    early: Array,
    loadings: Array,
    drifts: Array,
    nodes: Array,
    masses: Array,
) -> Array:
    """Return the law; the package describes the arguments."""
    xp, width = backend.xp, min(max(sizes) + 1, levels)
    counts, choices = backend.arange(0, width), backend.asarray(log_choices(sizes, width))
    swapped = early[:, None] > 0.0

    def of_class(pair: Array, late: int) -> Array:
        return xp.where(swapped, pair[:, 1 - late, ...], pair[:, late, ...])

    both = backend.asarray([[[size] for size in sizes]])

    def binomials(late: int, z: Array) -> Array:
        drift = of_class(drifts[..., None], late) / (1.0 + late)
        exposure = of_class(loadings[..., None], late) * z + drift
        exposure = xp.minimum(xp.maximum(exposure, LEAST), MOST)[:, :, None]
        spared = xp.maximum(of_class(both, late) - counts, 0.0)[:, None, :]
        logs = counts * xp.log(-xp.expm1(-exposure)) - spared * exposure
        logs = logs + of_class(choices[None, ...], late)[:, None, :]
        return xp.exp(xp.maximum(logs, _LOWEST_LOG))

    def moves(law: Array) -> Array:
        return _moves(backend, law, of_class(both, 1))

    return from_tables(backend, binomials, moves if min(sizes) else None, nodes, masses)[:, :levels]


def from_tables(
    backend: Backend,
    binomials: Callable[[int, Array], Array],
    moves: Callable[[Array], Array] | None,
    nodes: Array,
    masses: Array,
) -> Array:
    """Return the law from ``binomials(late, z)``, and for a pair from ``moves(law)``."""
    first = binomials(0, nodes[:, 0, :])
    if moves is None:
        return (masses[:, :1, :] @ first)[:, 0, :]
    second = binomials(1, nodes[:, 0, :])
    joint = (backend.xp.matrix_transpose(first) * masses[:, :1, :]) @ second
    if nodes.shape[1] > 1:
        second = binomials(1, nodes[:, 1, :])
    return antidiagonal_sums(backend, joint @ moves((masses[:, 1:, :] @ second)[:, 0, :]))


def _moves(backend: Backend, law: Array, size: Array) -> Array:
    """Return the law of the final count given each present one, from that given none."""
    xp, (cases, width) = backend.xp, law.shape
    counts, moves = backend.arange(0, width), backend.full((cases, width, width + 1), 0.0)
    moves[:, 0, 1:] = xp.where(counts <= size, law, 0.0)
    spared = xp.maximum(size - counts + 1.0, 0.0)
    shares = xp.where(counts < size, 1.0 / xp.maximum(size - counts, 1.0), 0.0)
    for j in range(width - 1):
        mixed = (counts - float(j)) * moves[:, j, 1:] + spared * moves[:, j, :-1]
        moves[:, j + 1, 1:] = shares[:, j, None] * mixed
    return moves[:, :, 1:]
