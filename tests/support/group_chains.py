"""The full chains of pools with groups, state by state, as the paper describes them."""

import itertools

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import expm_multiply


def _evolve(states, moves, start, times):
    place = {state: i for i, state in enumerate(states)}
    entries = [(r, place[to], place[s]) for s in states for to, r in moves(s) if r > 0]
    rates, targets, origins = zip((0.0, 0, 0), *entries, strict=True)
    flows = scipy.sparse.csr_array((rates, (targets, origins)), shape=(len(states),) * 2)
    chain = flows - scipy.sparse.diags_array(flows.sum(axis=0))
    vector = np.array([start(state) for state in states], dtype=float)
    if len(states) < 150:
        # SciPy's shortcut for triangular matrices loses digits where two rates nearly agree.
        padded = scipy.linalg.block_diag([[-1, 1], [1, -1]], chain.toarray())
        return np.array([scipy.linalg.expm(padded * time)[2:, 2:] @ vector for time in times])
    return np.array([expm_multiply(chain * time, vector) for time in times])


def _bump(counts, group, by):
    return (*counts[:group], counts[group] + by, *counts[group + 1 :])


def _grid(sizes):
    return list(itertools.product(*(range(size + 1) for size in sizes)))


def modulated(model, times):
    """Return P(regime, counts), of shape (times, regimes, n1 + 1, n2 + 1, ...)."""
    sizes, regimes = model.names, range(model.regimes)

    def moves(state):
        regime, counts = state
        yield from (((to, counts), model.generator[regime, to]) for to in regimes)
        for g, size in enumerate(sizes):
            yield (regime, _bump(counts, g, 1)), (size - counts[g]) * model.intensities[g, regime]

    states = list(itertools.product(regimes, _grid(sizes)))
    law = _evolve(states, moves, lambda s: model.initial[s[0]] * (not any(s[1])), times)
    return law.reshape(len(times), model.regimes, *(size + 1 for size in sizes))


def joint_jump(model, times):
    """Return the law of the counts, from the chain of (defaults, excited names or "all")."""
    sizes = tuple(np.atleast_1d(model.names).tolist())
    base, jump = (np.broadcast_to(x, len(sizes)) for x in (model.base, model.jump))
    none, own_up = (0,) * len(sizes), (1 - model.rho) * model.up

    def switches(state):
        counts, excited = state
        if excited == "all":
            yield (counts, none), model.down
            return
        yield (counts, "all"), model.rho * model.up
        for g, size in enumerate(sizes):
            yield (counts, _bump(excited, g, 1)), (size - counts[g] - excited[g]) * own_up
            yield (counts, _bump(excited, g, -1)), excited[g] * model.down

    def moves(state):
        yield from switches(state)
        counts, excited = state
        for g, size in enumerate(sizes):
            more, alive = _bump(counts, g, 1), size - counts[g]
            if excited == "all":
                yield (more, excited), alive * (base[g] + jump[g])
            else:
                yield (more, excited), (alive - excited[g]) * base[g]
                yield (more, _bump(excited, g, -1)), excited[g] * (base[g] + jump[g])

    def states_of(counts):
        room = np.subtract(sizes, counts) * (own_up > 0)
        return [(counts, excited) for excited in [*_grid(room), "all"]]

    start = {(none, none): 1.0}
    if model.start == "stationary" and model.up > 0:
        long_run = [40 / (model.up + model.down)]
        if model.rho * model.up > 0:
            long_run = [40 / (model.rho * model.up + model.down)]
        found = _evolve(states_of(none), switches, lambda s: s[1] == none, long_run)[0]
        start = dict(zip(states_of(none), found, strict=True))
    states = [state for counts in _grid(sizes) for state in states_of(counts)]
    result = np.zeros((len(times), *(size + 1 for size in sizes)))
    laws = _evolve(states, moves, lambda state: start.get(state, 0.0), times)
    for (counts, _), column in zip(states, laws.T, strict=True):
        result[:, *counts] += column
    return result


def total(law):
    """Return the law of the sum of the counts of one joint law."""
    return np.bincount(np.indices(law.shape).sum(axis=0).ravel(), law.ravel())
