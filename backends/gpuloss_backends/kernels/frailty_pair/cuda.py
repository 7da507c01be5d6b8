"""The pair's law in CUDA: a launch for each table, and the library's matrix products."""

from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.kernels.frailty_pair import LEAST, MOST, log_choices
from gpuloss_backends.kernels.frailty_pair.portable import from_tables
from gpuloss_backends.kernels.kernel import contiguous, cuda_launcher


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
    (cases, _, points), width = masses.shape, min(max(sizes) + 1, levels)
    choices = backend.asarray(log_choices(sizes, width))
    early, *classes = (contiguous(backend, a) for a in (early, loadings, drifts, choices))

    def binomials(late: int, z: Array) -> Array:
        table = backend.empty((cases, points, width))
        numbers = *table.shape, z.shape[0], late, *sizes, LEAST, MOST
        launch = cuda_launcher(backend, __package__, "tabulate")
        launch(table.size, *numbers, early, *classes, contiguous(backend, z), table)
        return table

    def moves(law: Array) -> Array:
        table = backend.full((cases, width, width), 0.0)
        launch = cuda_launcher(backend, __package__, "leave_out")
        launch(cases, cases, width, *sizes, early, contiguous(backend, law), table)
        return table

    return from_tables(backend, binomials, moves if min(sizes) else None, nodes, masses)[:, :levels]
