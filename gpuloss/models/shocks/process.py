"""The semi-Markov process with its shocks, and the Markov renewal equation in transforms.

Let shocks in state i cost ``c_i``, and u be the Laplace transform in time of
``1 - E exp(-integral of c)``. With the kernel a and the dwell time's survival function A,

    u_i = c_i A_i(s + c_i) / s + sum over j of a_ij(s + c_i) u_j.

This is (3.5) of Huang and Sumita (2011), summed and taken from 1 / s so that nothing cancels.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpuloss.domains import RATE, Probabilities, Real, refusal, require
from gpuloss.laws.from_scipy import SEVERITY
from gpuloss.laws.semi_markov import DWELL, ByDestination, ByState, Never, Transitions
from gpuloss.laws.severity import HUGE, SCALE, Severity
from gpuloss.laws.transforms import transforms
from gpuloss.values import Value, declare
from gpuloss_backends.backend import Array, Backend, to_numpy

_INTENSITIES: Real = replace(RATE, high=1e6, axes=1, typical=1.0)
# The terms of a state's equation, beside those that have the number of a next state.
_LOST, _REWARD = -1, -2


class ShockProcess(Value):
    """The parameters of `SemiMarkovShocks`. Methods that take a backend are for flat values."""

    transitions: Array = declare(Transitions())
    dwell: Any = declare(DWELL)
    intensities: Array = declare(_INTENSITIES)
    severity: Any = declare(ByState(SEVERITY))
    initial: Array = declare(Probabilities())
    step: float | None = declare(replace(SCALE, batched=False), default=None)

    @property
    def states(self) -> int:
        """The number of states."""
        return self.transitions.shape[-1]

    def _check(self) -> None:
        lengths = {name: getattr(self, name).shape[-1] for name in ("intensities", "initial")}
        lengths |= {"dwell": len(self._dwells()), "severity": len(self._severities())}
        rows = {i: d.laws for i, d in enumerate(self._dwells()) if isinstance(d, ByDestination)}
        for name, length in (lengths | {f"dwell[{i}]": len(r) for i, r in rows.items()}).items():
            if length != self.states:
                raise refusal(f"the length of {name}", length, f"{self.states}, one for each state")
        for i, laws in rows.items():
            for j in (j for j, law in enumerate(laws) if isinstance(law, Never)):
                chance, allowed = self.transitions[..., i, j], f"0, as dwell[{i}][{j}] has no law"
                require(f"transitions[{i}, {j}]", chance, chance == 0, allowed)

    def _dwells(self) -> Sequence[Severity | ByDestination]:
        return self.dwell if isinstance(self.dwell, tuple) else (self.dwell,) * self.states

    def _severities(self) -> Sequence[Severity]:
        return self.severity if isinstance(self.severity, tuple) else (self.severity,) * self.states

    def _distinct_severities(self) -> Sequence[Severity]:
        """Return one law if all states share it, and otherwise that of each."""
        return self.severity if isinstance(self.severity, tuple) else (self.severity,)

    def _dwell_laws(self) -> Iterator[tuple[int, int | None, Severity]]:
        """Yield each state, the next state if the law depends on it, and the law."""
        for i, dwell in enumerate(self._dwells()):
            if isinstance(dwell, ByDestination):
                yield from ((i, j, d) for j, d in enumerate(dwell.laws) if not isinstance(d, Never))
            else:
                yield i, None, dwell

    def _reached_intensities(self, backend: Backend) -> Array:
        """Return the intensities, with 0 for a state that is never visited: (rows, states)."""
        xp = backend.xp
        reached, moves = (xp.astype(a > 0.0, xp.float64) for a in (self.initial, self.transitions))
        for _ in range(self.states - 1):
            reached = xp.sign(reached + (reached[:, None, :] @ moves)[:, 0, :])
        return self.intensities * reached

    def _moment_rates(self, backend: Backend, order: int) -> tuple[Array, Array]:
        """Return intensity times the severity's moment (rows, states), and where it is infinite.

        The second, of shape (rows,), marks rows whose infinite moments were left out of the first.
        """
        xp, rates = backend.xp, self._reached_intensities(backend)
        each = [law._moment(backend, order) for law in self._distinct_severities()]
        moments = xp.stack(xp.broadcast_arrays(*each), axis=1)
        infinite = xp.any((moments >= HUGE) & (rates > 0.0), axis=1)
        return rates * xp.where(moments >= HUGE, 0.0, moments), infinite

    def _by_state(self, shocks: Sequence[Array]) -> list[Array]:
        """Multiply an array (rows or 1, nodes) for each distinct severity by the intensities."""
        return [
            self.intensities[:, i : i + 1] * shocks[i % len(shocks)] for i in range(self.states)
        ]

    def _links(self, backend: Backend) -> list[list[int]]:
        """Return the states that follow each state in any row, and last those that start."""
        xp = backend.xp
        chances = self.transitions, self.initial[:, None, :]
        possible = to_numpy(xp.concat([xp.any(a > 0.0, axis=0) for a in chances]))
        return [np.flatnonzero(row).tolist() for row in possible]

    def _renewal(
        self,
        backend: Backend,
        links: list[list[int]],
        s: Array,
        costs: Sequence[Array],
        rewards: Sequence[Array],
    ) -> Array:
        """Solve the equation with `rewards` for the factor c, and return s times the mean of u.

        `s` has the shape (time nodes,), and the arrays of each state (rows or 1, nodes). The result
        is (rows or 1, nodes, time nodes).
        """
        xp = backend.xp
        chances = xp.astype(self.transitions, xp.complex128)[:, :, :, None, None]
        equations = []
        for i, dwell in enumerate(self._dwells()):
            shifted, moves = s + costs[i][:, :, None], {j: chances[:, i, j, ...] for j in links[i]}
            if isinstance(dwell, ByDestination):
                pairs = {j: _transforms(backend, dwell.laws[j], shifted) for j in moves}
                survival = sum(moves[j] * pair[1] for j, pair in pairs.items())
                moves = {j: moves[j] * pair[0] for j, pair in pairs.items() if j != i}
            else:
                density, survival = transforms(backend, dwell, shifted)
                moves = {j: move * density for j, move in moves.items() if j != i}
            own = {_LOST: shifted * survival, _REWARD: rewards[i][:, :, None] * survival}
            equations.append(own | moves)
        start = xp.astype(self.initial, xp.complex128)[:, :, None, None]
        return _eliminated(equations, {j: start[:, j, ...] for j in links[-1]})

    def _long_run(self, backend: Backend) -> list[Array]:
        """Return the slope and intercept of the mean loss at late times, each of shape (rows,).

        They are the value and derivative of s**2 times its transform at 0: a complex step.
        """
        xp, (rates, infinite), step = backend.xp, self._moment_rates(backend, 1), 1e-60
        rates = xp.astype(rates, xp.complex128)
        rewards = [rates[:, i : i + 1] for i in range(self.states)]
        costs = [0.0 * reward for reward in rewards]
        s = 1j * xp.astype(backend.asarray([step]), xp.complex128)
        found = (s * self._renewal(backend, self._links(backend), s, costs, rewards))[:, 0, 0]
        return [
            xp.where(infinite, xp.inf, part) for part in (xp.real(found), xp.imag(found) / step)
        ]


def _transforms(backend: Backend, law: Severity | Never, s: Array) -> tuple[Array, Array]:
    """A fit's trial may give some chance to a transition with no law, which then takes no time."""
    return (1.0, 0.0) if isinstance(law, Never) else transforms(backend, law, s)


def _eliminated(equations: list[dict[int, Array]], start: dict[int, Array]) -> Array:
    """Return the reward from `start`. Both arguments hold only terms that exist, and are used up.

    States are eliminated as by Grassmann, Taksar and Heyman: a pivot is the sum of what leaves
    its state, and never 1 less what stays, so fast switching costs no digits.
    """
    while equations:
        last = equations.pop()
        state, inverse = len(equations), None
        # What returns to a state is never needed, nor what the start loses.
        for unneeded, terms in [*enumerate(equations), (_LOST, start)]:
            if state not in terms:
                continue
            if inverse is None:
                inverse = 1.0 / sum((a for j, a in last.items() if j >= 0), last[_LOST])
            share = terms.pop(state) * inverse
            for j, term in last.items():
                if j != unneeded:
                    terms[j] = terms[j] + share * term if j in terms else share * term
    return start[_REWARD]
