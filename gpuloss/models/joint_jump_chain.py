"""The Markov chain of the joint-jump model, in a form with few likely states.

Between joint excitations, a name that is excited and calms down on its own has a lifetime with
two exponential phases. The same lifetime belongs to a name that never calms down, but turns
*frail* at the slower rate and then defaults at the faster (the canonical form of Cumani, 1982).
Few names are frail at once, so the chain counts them only as far as the tolerance needs.

A phase is the number of frail names in each group; one more phase is the joint excitation.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from gpuloss.numerics import grids
from gpuloss.numerics.level_chain import LevelChain
from gpuloss_backends.backend import Array, Backend, Shape
from gpuloss_backends.kernels.grid_uniformization import Layout

_TINY = 5e-324
# The columns of `JumpRates.slots`: two common rates, then a block of groups for each of the rest.
_JOINT_UP, _DOWN = range(2)
_BASE, _EXCITED, _WEAKENING, _FRAIL = range(4)


def share(backend: Backend, part: Array, whole: Array) -> Array:
    """Return ``part / whole``, which is 0 if both are."""
    return part / backend.xp.maximum(whole, _TINY)


class JumpRates(NamedTuple):
    """Rows of rates per year; the first three have the shape (rows, 1), the rest (rows, groups).

    Attributes
    ----------
    joint_up, own_up, down, base, jump : array
    weakening, frailty : array
        The rate of turning frail, and what being frail adds to the intensity.
    """

    joint_up: Array
    own_up: Array
    down: Array
    base: Array
    jump: Array
    weakening: Array
    frailty: Array

    @classmethod
    def of(
        cls, backend: Backend, joint_up: Array, own_up: Array, down: Array, base: Array, jump: Array
    ) -> "JumpRates":
        """Add the two rates of decay of a lone name's survival, in excess of `base`."""
        xp = backend.xp
        gap = xp.hypot(own_up - jump, xp.sqrt(down) * xp.sqrt(down + 2.0 * (own_up + jump)))
        frailty = (own_up + down + jump + gap) / 2.0
        weakening = own_up * share(backend, jump, frailty)
        return cls(joint_up, own_up, down, base, jump, weakening, frailty)

    def slots(self, backend: Backend) -> Array:
        """Return the rates that `layout` refers to."""
        by_group = self.base, self.base + self.jump, self.weakening, self.base + self.frailty
        return backend.xp.concat([self.joint_up, self.down, *by_group], axis=1)

    def two_regimes(self, backend: Backend, stationary: bool) -> LevelChain:
        """Return the chain of the joint excitation alone."""
        xp, up, down = backend.xp, self.joint_up, self.down
        generator = xp.reshape(xp.concat([-up, up, down, -down], axis=1), (-1, 2, 2))
        excited = share(backend, up, up + down) * float(stationary)
        intensities = xp.stack([self.base, self.base + self.jump], axis=2)
        return LevelChain(generator, intensities, xp.concat([1.0 - excited, excited], axis=1))

    def settled_frailty(self, backend: Backend) -> Array:
        """Return the chance of being frail at time 0, long after the last joint excitation."""
        return backend.xp.minimum(share(backend, self.weakening, self.own_up + self.down), 1.0)


def most_frail(
    host: JumpRates, sizes: Shape, horizon: float, stationary: bool, neglected: float
) -> np.ndarray:
    """Return counts (rows, groups) that the frail names pass with a chance below `neglected`."""
    most = np.zeros(host.base.shape, dtype=np.int64)
    if not host.weakening.any():
        return most
    from scipy.special import bdtrc

    at_first = host.settled_frailty(Backend()) * stationary
    balance = np.maximum(at_first, share(Backend(), host.weakening, host.frailty))
    later = np.minimum(np.minimum(balance, at_first + host.weakening * horizon), 1.0)
    for group, size in enumerate(sizes):
        column, allowed = np.s_[:, group, None], neglected / len(sizes)
        attempts = size * horizon * host.weakening[column]
        # No row is at risk past the reach of the likeliest.
        reach = grids.binomial_reach(size, later[column].max(), allowed / (1 + attempts.max()))
        counts = np.arange(min(size, reach + 1))
        risk = attempts * bdtrc(counts - 1, size, later[column])
        most[:, group] = (risk + bdtrc(counts, size, at_first[column]) > allowed).sum(axis=1)
    return most


def pooled(frail: np.ndarray, most_phases: int) -> np.ndarray:
    """Raise the counts of rows that are within a factor of two to the largest among them."""
    _, classes = np.unique(np.frexp(frail)[1], axis=0, return_inverse=True)
    largest = np.zeros_like(frail)
    np.maximum.at(largest, classes.ravel(), frail)
    raised = largest[classes.ravel()]
    return np.where((raised + 1).prod(axis=1, keepdims=True) <= most_phases, raised, frail)


def fastest(host: JumpRates, sizes: Shape, frail: np.ndarray) -> np.ndarray:
    """Return the largest total rate out of a state, for each row."""
    own = (host.base + host.weakening) @ sizes + (frail * (host.frailty - host.weakening)).sum(1)
    return np.maximum(host.joint_up[:, 0] + own, host.down[:, 0] + (host.base + host.jump) @ sizes)


def layout(sizes: Shape, levels: Shape, frail: Shape) -> Layout:
    """Return the moves of the chain with at most `frail` frail names in each group."""
    groups, shape = len(sizes), tuple(most + 1 for most in frail)
    at_risk, joint = grids.at_risk(sizes, levels), math.prod(shape)
    factors = [np.ones(at_risk.shape[1])]
    moves: list[tuple[int, ...]] = [(phase, joint, 0, 0, _JOINT_UP, 1) for phase in range(joint)]
    moves.append((joint, 0, 0, 0, _DOWN, 1))
    for group, (shift, step) in enumerate(
        zip(grids.strides(levels), grids.strides(shape), strict=True)
    ):
        slot = [2 + kind * groups + group for kind in range(4)]
        is_open, sound = len(factors), len(factors) + 1
        factors.append(np.minimum(at_risk[group], 1.0))
        factors += [np.maximum(at_risk[group] - count, 0.0) for count in range(shape[group])]
        moves.append((joint, joint, sound, shift, slot[_EXCITED], 1))
        for phase, counts in enumerate(itertools.product(*map(range, shape))):
            count = counts[group]
            moves.append((phase, phase, sound + count, shift, slot[_BASE], 1))
            if count < frail[group]:
                moves.append((phase, phase + step, sound + count, 0, slot[_WEAKENING], 1))
            if count > 0:
                moves.append((phase, phase - step, is_open, shift, slot[_FRAIL], count))
    return Layout.of(moves, np.array(factors))


def initial_phases(
    backend: Backend, rates: JumpRates, sizes: Shape, frail: Shape, stationary: bool
) -> Array:
    """Return the law of the phase at time 0, of shape (rows, phases)."""
    xp, rows = backend.xp, rates.base.shape[0]
    if not stationary:
        law = backend.full((rows, math.prod(most + 1 for most in frail) + 1), 0.0)
        law[:, 0] = 1.0
        return law
    law, chances = _settled_names(backend, rates, sizes), rates.settled_frailty(backend)
    for group, (size, most) in enumerate(zip(sizes, frail, strict=True)):
        # Each group's axis is consumed in front, and its frail count joins at the back.
        settled = xp.matrix_transpose(xp.reshape(law, (rows, size + 1, -1)))
        law = settled @ _binomials(backend, size, most, chances[:, group, None])
    excited = share(backend, rates.joint_up, rates.joint_up + rates.down)
    return xp.concat([(1.0 - excited) * xp.reshape(law, (rows, -1)), excited], axis=1)


def _settled_names(backend: Backend, rates: JumpRates, sizes: Shape) -> Array:
    """Return the law (rows, cells) of how many names have settled since the joint excitation.

    A name forgets that it was calm at the rate ``own_up + down``, and is then in its own
    stationary state. Backwards in time, the names race against the last joint excitation.
    """
    from scipy.special import gammaln

    xp, names = backend.xp, sum(sizes)
    settling = backend.arange(names, 0, -1) * (rates.own_up + rates.down)
    stops = share(backend, rates.joint_up, settling + rates.joint_up)
    passes = xp.where(
        rates.joint_up > 0.0, share(backend, settling, settling + rates.joint_up), 1.0
    )
    reached = xp.cumulative_prod(passes, axis=1, include_initial=True)
    total = xp.concat([reached[:, :-1] * stops, reached[:, -1:]], axis=1)

    def log_ways(n: int, k: np.ndarray) -> np.ndarray:
        return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)

    counts = np.indices([size + 1 for size in sizes]).reshape(len(sizes), -1)
    together = counts.sum(axis=0)
    split = np.exp(sum(map(log_ways, sizes, counts)) - log_ways(names, together))
    return xp.take(total, backend.indices(together), axis=1) * backend.asarray(split)


def _binomials(backend: Backend, size: int, most: int, chance: Array) -> Array:
    """Return P(j successes in k trials), of shape (rows, size + 1, most + 1)."""
    table = backend.full((chance.shape[0], size + 1, most + 1), 0.0)
    table[:, 0, 0] = 1.0
    for trials in range(size):
        table[:, trials + 1, :] = (1.0 - chance) * table[:, trials, :]
        table[:, trials + 1, 1:] += chance * table[:, trials, :-1]
    return table
