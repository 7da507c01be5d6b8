"""Semi-Markov shocks by another route: a Markov chain on dwell phases and counts."""

import numpy as np
from scipy import sparse, special
from scipy.sparse.linalg import expm_multiply

import gpuloss as gl


def phases(law):
    """Return the entry probabilities and the subgenerator of a dwell law."""
    if isinstance(law, gl.Hyperexponential):
        return law.weights, -np.diag(law.rates)
    if isinstance(law, gl.Exponential):
        rates = np.array([1 / law.mean])
    else:
        rates = np.full(law.shape, law.rate) if isinstance(law, gl.Erlang) else law.rates
    return np.eye(rates.size)[0], np.diag(rates[:-1], 1) - np.diag(rates)


def phase_chain(transitions, dwell, initial):
    """Return the generator, the first law, and the state of each phase."""
    size = len(dwell)
    blocks = [
        (i, j, *phases(dwell[i][j] if isinstance(dwell[i], list) else dwell[i]))
        for i in range(size)
        for j in range(size)
        if transitions[i][j]
    ]
    state = np.concatenate([[i] * entry.size for i, _, entry, _ in blocks])
    entries = np.concatenate([transitions[i][j] * entry for i, j, entry, _ in blocks])
    generator, start = np.zeros((state.size, state.size)), 0
    for _, j, entry, inner in blocks:
        own = slice(start, start + entry.size)
        generator[own] = np.outer(-inner.sum(axis=1), entries * (state == j))
        generator[own, own] += inner
        start = own.stop
    return generator, np.asarray(initial)[state] * entries, state


def count_law(transitions, dwell, intensities, initial, times, jumps=None):
    """Return P(count = n), (times, counts); a shock in state i adds `jumps[i]` to the count."""
    generator, first, state = phase_chain(transitions, dwell, initial)
    rates = np.asarray(intensities, dtype=float)[state]
    jumps = np.ones(state.size, dtype=int) if jumps is None else np.asarray(jumps)[state]
    most = rates.max() * max(times)
    counts = int(most + 9 * np.sqrt(most) + 20) * jumps.max()
    chain = sparse.kron(sparse.eye(counts), generator - np.diag(rates))
    for jump in np.unique(jumps):
        chain += sparse.kron(sparse.eye(counts, k=jump), np.diag(rates * (jumps == jump)))
    start = np.append(first, np.zeros((counts - 1) * state.size))
    laws = [expm_multiply(chain.T.tocsr() * time, start) for time in times]
    return np.reshape(laws, (len(times), counts, -1)).sum(axis=2)


def gamma_mixture(counts, x, shape=1.0, scale=1.0):
    """Return the survival function and stop-loss, each (times, x), for gamma claims."""
    shapes, y = shape * np.arange(1, counts.shape[1])[:, None], np.asarray(x) / scale
    above = special.gammaincc(shapes, y)
    excess = scale * (shapes * special.gammaincc(shapes + 1, y) - y * above)
    return counts[:, 1:] @ above, counts[:, 1:] @ excess
