"""The resolvent series on the array API, as a wavefront.

A level's term needs the same term of the level below, so level k runs k terms behind level 0
and all levels advance together.
"""

from gpuloss_backends.backend import Array, Backend


def run(
    backend: Backend,
    generator: Array,
    intensities: Array,
    initial: Array,
    at_risk: Array,
    step: float,
    weights: Array,
    joint: bool,
) -> Array:
    """Sum the series; the package describes the arguments."""
    xp = backend.xp
    (rows, regimes), (levels,), (series, terms) = intensities.shape, at_risk.shape, weights.shape
    defaulting = step * at_risk[:, None] * intensities[:, None, :]
    inverse = invert(backend, step * generator[:, None, :, :], 1.0 + defaulting)
    state = backend.full((rows, levels, regimes), 0.0)
    state[:, 0, :] = initial
    inflow = backend.full((rows, levels, regimes), 0.0)
    result = backend.full((rows, series, levels, regimes if joint else 1), 0.0)
    backwards = xp.flip(weights, axis=1)
    for front in range(levels + terms - 1):
        low, high = max(0, front - terms + 1), min(levels, front + 1)
        active = state[:, low:high, :]
        shown = active if joint else xp.sum(active, axis=2, keepdims=True)
        lag = terms - 1 - front
        weight = backwards[:, lag + low : lag + high]
        result[:, :, low:high, :] += weight[:, :, None] * shown[:, None, :, :]
        source = active + inflow[:, low:high, :]
        solved = (source[:, :, None, :] @ inverse[:, low:high, :, :])[:, :, 0, :]
        state[:, low:high, :] = 2.0 * solved - active
        top = min(high, levels - 1)
        inflow[:, low + 1 : top + 1, :] = solved[:, : top - low, :] * defaulting[:, low:top, :]
    return result


def invert(backend: Backend, rates: Array, row_sums: Array) -> Array:
    """Invert the matrices that have ``-rates`` off the diagonal and the given row sums.

    Gauss-Jordan in place: columns before the pivot hold the inverse, those after it the rates.
    """
    xp = backend.xp
    regimes = row_sums.shape[-1]
    work = backend.empty((*row_sums.shape, regimes + 1))
    work[..., :regimes] = rates
    work[..., regimes] = row_sums
    for pivot in range(regimes):
        work[..., pivot, pivot] = 1.0
        row = work[..., pivot, :] / xp.sum(work[..., pivot, pivot + 1 :], axis=-1, keepdims=True)
        update = work[..., pivot : pivot + 1] * row[..., None, :]
        work[..., pivot] = 0.0
        work += update
        work[..., pivot, :] = row
    return xp.asarray(work[..., :regimes], copy=True)
