"""Uniformization on the array API: every level advances together, a term at a time."""

from gpuloss_backends.backend import Array, Backend


def run(
    backend: Backend,
    generator: Array,
    intensities: Array,
    initial: Array,
    at_risk: Array,
    rate: Array,
    jumps: Array,
    terms: Array,
    longest: int,
    joint: bool,
) -> Array:
    """Sum the series; the package describes the arguments."""
    xp = backend.xp
    (rows, regimes), (levels,) = intensities.shape, at_risk.shape
    switching = generator / rate[:, None, None]
    defaulting = at_risk[:, None] * (intensities / rate[:, None])[:, None, :]
    state = backend.full((rows, levels, regimes), 0.0)
    state[:, 0, :] = initial
    weight = xp.exp(-jumps)
    result = backend.full((rows, jumps.shape[1], levels, regimes if joint else 1), 0.0)
    for term in range(1, longest + 1):
        shown = state if joint else xp.sum(state, axis=2, keepdims=True)
        result += weight[:, :, None, None] * shown[:, None, :, :]
        weight = xp.where(terms > term, weight * jumps / term, 0.0)
        flow = state * defaulting
        state = state + state @ switching - flow
        state[:, 1:, :] += flow[:, :-1, :]
    return result
