"""Default intensities that jump up and down, alone or all together.

Section 4 of Miao and Hambly (2010), "Recursive formulas for the default probability distribution
of a heterogeneous group of defaultable entities".
"""

import math
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from gpuloss.domains import FRACTION, RATE, Choice, PerGroup, Real, not_allowed
from gpuloss.models import joint_jump_chain as chain
from gpuloss.models import joint_jump_recursion as recursion
from gpuloss.models.groups import GroupedPool
from gpuloss.models.joint_jump_chain import JumpRates
from gpuloss.models.joint_jump_renewals import Parameters
from gpuloss.numerics import grid_chain, grids, level_chain
from gpuloss.values import declare
from gpuloss_backends.backend import Array, Backend, Shape, to_numpy
from gpuloss_backends.chunking import map_chunks, spread_rows
from gpuloss_backends.errors import AccuracyError
from gpuloss_backends.rows import pick_rows

_SWITCHING = replace(RATE, typical=0.1)
_GROUP_RATE = PerGroup(RATE.low, RATE.high, logarithmic=True, typical=RATE.typical)
# Past the first number of expected jumps a row leaves uniformization, if its sizes allow.
_STIFF_JUMPS, _MAX_JUMPS = 3e4, 1e6
# Jumps × states: minutes of one core, in a loop that Ctrl-C can't reach.
_MAX_WORK = 1e11
# The resolvent costs the square of its phases, so only this few are worth padding.
_FEW_PHASES = 32
_UNIFORMIZATION, _RESOLVENT, _RECURSION = range(3)


class JointJump(GroupedPool):
    """Names whose default intensities jump between two values, alone or all together.

    A name defaults at the rate `base` when it is normal, and ``base + jump`` when it is excited.
    At the rate ``rho * up`` all names are excited together, and they become normal together at
    the rate `down`. Outside such periods, each is excited on its own at the rate
    ``(1 - rho) * up``, and becomes normal at the rate `down`.

    Parameters
    ----------
    names : int or sequence of int
        The size of the pool, or of each of its groups of like names; up to 10,000 in all.
    up, down : float or array_like, shape ``batch``
        Rates per year, from 0: the paper's α and β.
    base, jump : float or array_like, shape ``batch``
        Rates per year, from 0: the paper's γ and δ. With a sequence of `names`, one number for
        all, or the shape ``batch + (groups or 1,)``.
    rho : float or array_like, shape ``batch``, default 1
        The share of the jumps up that are joint, from 0 to 1.
    start : {"normal", "stationary"}, default "normal"
        Whether all names start normal, or from the long-run law of their states.
    recovery : float or array_like, shaped like `base`, default 0.4
        The fraction of a name's notional that its default leaves.
    method : {"chain", "recursion"}, default "chain"
        The Markov chain on the backend, or the paper's recursion in extended precision on the host.
    tolerance : float, default 1e-10
        The largest absolute error to accept in a probability.
    """

    up: Array = declare(_SWITCHING)
    down: Array = declare(_SWITCHING)
    base: Array = declare(RATE)
    jump: Array = declare(RATE)
    rho: Array = declare(replace(FRACTION, typical=0.3), default=1.0)
    start: str = declare(Choice(("normal", "stationary")), default="normal")
    method: str = declare(Choice(("chain", "recursion")), default="chain")

    _group_domains: ClassVar[dict[str, Real]] = GroupedPool._group_domains | {
        "base": _GROUP_RATE,
        "jump": _GROUP_RATE,
    }

    @property
    def _is_stationary(self) -> bool:
        return self.start == "stationary"

    def _check(self) -> None:
        super()._check()
        if self.method == "recursion":
            self._check_recursion(has_own_jumps=bool(np.any(np.less(self.rho, 1))))

    def _check_recursion(self, has_own_jumps: bool) -> None:
        if reason := recursion.obstacle(self._sizes, has_own_jumps):
            raise not_allowed("names", self.names, f'{reason}; try method="chain"')

    def _rates(self, backend: Backend, rho: Array) -> JumpRates:
        common = [rate[:, None] for rate in (rho * self.up, (1.0 - rho) * self.up, self.down)]
        arrays = *common, self._by_group(backend, self.base), self._by_group(backend, self.jump)
        rows = max(array.shape[0] for array in arrays)
        return JumpRates.of(backend, *[spread_rows(backend, array, rows) for array in arrays])

    def _grid_bytes(self, times: int, levels: int) -> int:
        # Sizing the chain may look at every count of frail names.
        return super()._grid_bytes(times, levels) + 8 * 3 * max(self._sizes)

    def _peak_intensities(self, backend: Backend) -> Array:
        return self._by_group(backend, self.base + self.jump)

    def _reachable(self, backend: Backend, horizon: float, levels: Shape) -> Shape:
        if self.method == "recursion":
            return levels
        return super()._reachable(backend, horizon, levels)

    def _default_chances(self, backend: Backend, times: np.ndarray) -> tuple[Array, Array]:
        # One name cannot tell joint jumps from its own.
        alone = self._rates(backend, backend.full((1,), 1.0))
        regimes = alone.two_regimes(backend, self._is_stationary)
        return grid_chain.lift_chances(backend, regimes, times, self.tolerance)

    def _joint_law(self, backend: Backend, times: np.ndarray, levels: Shape) -> tuple[Array, Array]:
        xp, sizes, horizon = backend.xp, self._sizes, float(times.max())
        rates = self._rates(backend, self.rho)
        ends = np.cumsum([rate.shape[1] for rate in rates[:-1]])
        host = JumpRates(*np.split(to_numpy(xp.concat(rates, axis=1)), ends, axis=1))
        if self.method == "recursion":
            return self._by_recursion(backend, host, times, levels)
        neglected = self.tolerance / 20
        frail = chain.most_frail(host, sizes, horizon, self._is_stationary, neglected)
        routes = self._routes(frail, chain.fastest(host, sizes, frail) * horizon, levels)
        if backend.form != "compiled":
            # A device gains more from few, large classes of rows than it loses to spare states.
            cells = math.prod(levels)
            for route, phases in (
                (_UNIFORMIZATION, grid_chain.MAX_STATES // cells),
                (_RESOLVENT, min(math.isqrt(grid_chain.MAX_INVERSE_ENTRIES // cells), _FEW_PHASES)),
            ):
                frail[routes == route] = chain.pooled(frail[routes == route], phases - 1)

        def solve(members: np.ndarray | None) -> tuple[Array, Array]:
            rows = np.arange(len(frail)) if members is None else members
            if (route := routes[rows[0]]) == _RECURSION:
                return self._by_recursion(
                    backend, JumpRates(*(r[rows] for r in host)), times, levels
                )
            own = rates
            if members is not None:
                own = JumpRates(*pick_rows(backend, list(rates), backend.indices(members)))
            most = tuple(frail[rows[0]].tolist())
            law, error = self._by_chain(backend, own, most, times, levels, route == _RESOLVENT)
            return law[:, :, 0, :], error + neglected

        kinds = np.ravel_multi_index(tuple(frail.T), self._all_levels()) * (routes != _RECURSION)
        return level_chain.by_class(backend, 3 * kinds + routes, solve)

    def _routes(self, frail: np.ndarray, jumps: np.ndarray, levels: Shape) -> np.ndarray:
        """Return each row's route; refuse a row that none can take."""
        jumps, phases = jumps * frail.any(axis=1), (frail + 1.0).prod(axis=1) + 1
        is_stiff = jumps > min(_STIFF_JUMPS, grid_chain.most_jumps(self.tolerance))
        obstacle = recursion.obstacle(self._sizes, has_own_jumps=True)
        fits = phases**2 * math.prod(levels) <= grid_chain.MAX_INVERSE_ENTRIES
        otherwise = _UNIFORMIZATION if obstacle else _RECURSION
        routes = np.where(is_stiff, np.where(fits, _RESOLVENT, otherwise), _UNIFORMIZATION)
        jumps, states = np.array([jumps, phases * math.prod(levels)]) * (routes == _UNIFORMIZATION)
        if states.max() > grid_chain.MAX_STATES:
            reason = f"with rho < 1 and these rates the chain has {states.max():,.0f} states"
            limit = f"the limit is {grid_chain.MAX_STATES:,}"
            raise not_allowed("names", self.names, f"{reason}, and {limit}")
        most = np.minimum(_MAX_JUMPS, _MAX_WORK / np.maximum(states, 1))
        if obstacle and jumps[row := (jumps / most).argmax()] > most[row]:
            raise AccuracyError(
                f"the chain would make {jumps[row]:.1e} jumps, above the {most[row]:.1e} that its "
                f"size allows, and {obstacle}; use lower rates, fewer names, or rho = 1"
            )
        return routes

    def _by_chain(
        self,
        backend: Backend,
        rates: JumpRates,
        frail: Shape,
        times: np.ndarray,
        levels: Shape,
        is_stiff: bool,
    ) -> tuple[Array, Array]:
        sizes, stationary = self._sizes, self._is_stationary
        if not any(frail):
            regimes = rates.two_regimes(backend, stationary)
            return grid_chain.regime_law(
                backend, regimes, sizes, levels, times, self.tolerance * 0.9
            )
        layout = chain.layout(sizes, levels, frail)

        def task(backend: Backend, chunk: slice) -> tuple[Array, Array]:
            own = JumpRates(*(rate[chunk, :] for rate in rates))
            start = own.slots(backend), chain.initial_phases(backend, own, sizes, frail, stationary)
            if is_stiff:
                return grid_chain.by_resolvent(
                    backend, layout, *start, levels, times, 0.9 * self.tolerance
                )
            return grid_chain.uniformized(backend, layout, *start, times, self.tolerance)

        cells, tables = math.prod(levels), self.size * (max(frail) + 1)
        tables = stationary * (tables + 3 * math.prod(self._all_levels()))
        working = 8 * (2 * times.size * cells + len(layout.moves) + tables)
        shapes = [(times.size, 1, cells), (times.size,)]
        law, error = map_chunks(backend, task, rates.base.shape[0], shapes, working)
        return law, error

    def _by_recursion(
        self, backend: Backend, host: JumpRates, times: np.ndarray, levels: Shape
    ) -> tuple[Array, Array]:
        laws, errors = [], []
        # Extended precision has no arrays, so here the rows are taken one by one.
        for up, own_up, down, base, jump in zip(*(r.tolist() for r in host[:5]), strict=True):
            rates = Parameters(up[0], own_up[0], down[0], base, jump)
            self._check_recursion(rates.has_own_jumps)
            law, error = recursion.joint_law(
                rates, self._sizes, times, self._is_stationary, self.tolerance
            )
            laws.append(grids.resized(Backend(), law, self._all_levels(), levels))
            errors.append(error)
        return backend.asarray(np.array(laws)), backend.asarray(np.array(errors))

    @classmethod
    def _example(cls, scale: Any = 1.0) -> Self:
        return cls(names=50, up=0.1, down=0.9, base=np.multiply(scale, 0.01), jump=0.06, rho=0.5)
