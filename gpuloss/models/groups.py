"""Pools of several groups of like names: counts and losses follow from the groups' joint law."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np

from gpuloss.distribution import Distribution, GroupCounts, check_accuracy, discrete, group_counts
from gpuloss.domains import GroupSizes, PerGroup, Real, refusal
from gpuloss.models.dates import at_dates, checked_times, printed_by_time
from gpuloss.models.pool import MAX_NAMES, Pool
from gpuloss.numerics import grids
from gpuloss.numerics.grid_chain import MAX_STATES
from gpuloss.values import declare
from gpuloss_backends.backend import Array, Backend, Shape, to_numpy
from gpuloss_backends.errors import InputError
from gpuloss_backends.selector import current_backend

# The joint law is computed for as many times at once as keep it within this many numbers.
_JOINT_ENTRIES = 2**23
_SAME_LOSS = 1e-13
# The share of the tolerance that goes to counts too unlikely to be told apart.
_LUMPED_SHARE = 0.01

_Summary: TypeAlias = Callable[[Backend, Array, Shape], list[Array]]


class _ByNames:
    """A class's table of domains, in which some have an axis of groups if `names` lists groups."""

    def __init__(self, plain: dict[str, Any], grouped: dict[str, Real]) -> None:
        self._plain, self._grouped = plain, plain | grouped

    def __get__(self, value: Any, kind: type) -> dict[str, Any]:
        if value is None or type(names := value.names) is int:
            return self._plain
        return self._grouped if type(names) is tuple or GroupSizes.is_list(names) else self._plain


class GroupedPool(Pool):
    """A pool whose `names` is a number, or the sizes of its groups."""

    names: Any = declare(GroupSizes(MAX_NAMES, MAX_STATES // 2))

    _group_domains: ClassVar[dict[str, Real]] = {"recovery": PerGroup(0.0, 1.0)}

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for table in "_domains", "_parameters":
            setattr(cls, table, _ByNames(getattr(cls, table), cls._group_domains))

    @property
    def size(self) -> int:
        """The number of names in the whole pool."""
        return sum(self.names) if self._is_grouped else self.names

    @property
    def _is_grouped(self) -> bool:
        return type(self.names) is tuple

    @property
    def _sizes(self) -> Shape:
        return self.names if self._is_grouped else (self.names,)

    # The hooks are called on flat values.

    @abstractmethod
    def _joint_law(self, backend: Backend, times: np.ndarray, levels: Shape) -> tuple[Array, Array]:
        """Return the law (rows, times, cells) on a grid whose last levels lump, and its error."""

    @abstractmethod
    def _peak_intensities(self, backend: Backend) -> Array:
        """Return the highest intensity that a name can have, of shape (rows or 1, groups)."""

    @abstractmethod
    def _default_chances(self, backend: Backend, times: np.ndarray) -> tuple[Array, Array]:
        """Return a name's chance of default, (rows, times, groups), and its error (rows, times)."""

    @printed_by_time
    def defaults_by_group(self, times: Any) -> GroupCounts:
        """Return the joint law of the groups' numbers of defaults.

        Parameters
        ----------
        times : float or array_like
            Years from now, in any order and shape.

        Returns
        -------
        GroupCounts
            The total count, of shape ``batch + times``. Its ``joint`` has an axis for each group.
        """
        backend, dates, levels = current_backend(), checked_times(times), self._all_levels()
        counts = self.size + 1

        def summary(backend: Backend, law: Array, own: Shape) -> list[Array]:
            total = grids.totals(backend, law, own, counts)
            return [grids.widened(backend, law, own, levels), total]

        def laws(backend: Backend, rows: Self, times: np.ndarray) -> list[Array]:
            return rows._summarised(backend, times, levels, summary)

        shapes, row_bytes = (levels, (counts,), ()), self._grid_bytes(dates.size, counts)
        joint, total, error = at_dates(backend, laws, self, dates, shapes, row_bytes)
        check_accuracy(backend, error, self.tolerance)
        return group_counts(backend, joint, total, error)

    @printed_by_time
    def loss(self, times: Any) -> Distribution:
        """Return the distribution of the loss, as a fraction of the pool's notional.

        Parameters
        ----------
        times : float or array_like
            Years from now, in any order and shape.

        Returns
        -------
        Distribution
            Of shape ``batch + times``: a `LatticeDistribution` if the groups share their recovery,
            and otherwise a `DiscreteDistribution` on every loss that their counts can give.
        """
        if not self._is_grouped:
            return super().loss(times)
        if (self.recovery == self.recovery[..., :1]).all():
            return self._scaled_counts(times, (1.0 - self.recovery[..., 0]) / self.size)
        backend, levels = current_backend(), self._all_levels()

        def summary(backend: Backend, law: Array, own: Shape) -> list[Array]:
            return [grids.widened(backend, law, own, levels)]

        def law(backend: Backend, rows: Self, times: np.ndarray) -> tuple[Array, Array]:
            joint, error = rows._summarised(backend, times, levels, summary)
            return joint, error

        joint, error = self._over_times(
            backend, law, times, (math.prod(levels),), lambda n: self._grid_bytes(n, self.size + 1)
        )
        losses = self._losses(Backend(), levels)
        if losses.ndim > 1:
            losses = np.expand_dims(
                losses, tuple(range(len(self.batch_shape) - error.ndim - 1, -1))
            )
        with backend.activate():
            return discrete(backend, *_merged(backend, joint, losses), error)

    def _check(self) -> None:
        groups = len(self._sizes)
        for name, domain in self._group_domains.items() if self._is_grouped else ():
            if isinstance(domain, PerGroup) and vars(self)[name].shape[-1] not in (1, groups):
                allowed = f"{groups}, one for each group, or 1; batch axes come before it"
                raise refusal(f"the length of {name}", vars(self)[name].shape[-1], allowed)

    def _by_group(self, backend: Backend, parameter: Array) -> Array:
        """Return a parameter with a full last axis of groups."""
        array = parameter if self._is_grouped else parameter[..., None]
        return backend.xp.broadcast_to(array, (*array.shape[:-1], len(self._sizes)))

    def _all_levels(self, most: int = MAX_NAMES + 1) -> Shape:
        return tuple([size + 1 if size < most else most for size in self._sizes])

    def _losses(self, backend: Backend, levels: Shape) -> Array:
        """Return the loss in each cell of a grid, with the batch axes of the recovery."""
        counts = backend.asarray(np.indices(levels).reshape(len(levels), -1))
        return (1.0 - self._by_group(backend, self.recovery)) @ counts / self.size

    def _reachable(self, backend: Backend, horizon: float, levels: Shape) -> Shape:
        """Cut off the counts that even a group at its peak intensity would hardly ever pass."""
        peaks = self._peak_intensities(backend)
        peaks = backend.xp.max(peaks, axis=0) if peaks.shape[0] > 1 else peaks[0, :]
        neglected, reachable = _LUMPED_SHARE * self.tolerance / len(levels), []
        for size, peak, most in zip(self._sizes, to_numpy(peaks).tolist(), levels, strict=True):
            reach = grids.binomial_reach(size, -math.expm1(-peak * horizon), neglected)
            reachable.append(min(most, reach + 1))
        return tuple(reachable)

    def _summarised(
        self, backend: Backend, times: np.ndarray, levels: Shape, summary: _Summary
    ) -> list[Array]:
        """Return the summary of the joint law on the levels reached, and then its error."""
        levels = self._reachable(backend, max(times.tolist()), levels)
        block, parts = max(1, _JOINT_ENTRIES // math.prod(levels)), []
        for start in range(0, times.size, block):
            law, error = self._joint_law(backend, times[start : start + block], levels)
            parts.append([*summary(backend, law, levels), error + _LUMPED_SHARE * self.tolerance])
        if len(parts) == 1:
            return parts[0]
        return [backend.xp.concat(list(blocks), axis=1) for blocks in zip(*parts, strict=True)]

    def _count_law(self, backend: Backend, times: np.ndarray, levels: int) -> tuple[Array, Array]:
        def summary(backend: Backend, law: Array, own: Shape) -> list[Array]:
            return [grids.totals(backend, law, own, levels)]

        law, error = self._summarised(backend, times, self._all_levels(levels), summary)
        return law, error

    def _count_bytes(self, backend: Backend, times: int, levels: int) -> int:
        return self._grid_bytes(times, levels)

    def _grid_bytes(self, times: int, levels: int) -> int:
        return 8 * (4 * times * math.prod(self._all_levels(levels)) + 64 * len(self._sizes))

    def _common_recovery(self) -> Array:
        if not self._is_grouped:
            return self.recovery
        if self.recovery.shape[1] > 1:
            found = to_numpy(self.recovery)
            if (unequal := found[(found != found[:, :1]).any(axis=1)]).size:
                raise InputError(f"the groups' recoveries differ: {unequal[0].tolist()}")
        return self.recovery[:, 0]

    def _layer_losses(
        self, backend: Backend, times: np.ndarray, cap: float, attach: Array, detach: Array
    ) -> tuple[Array, Array]:
        if not self._is_grouped or self.recovery.shape[1] == 1:
            return super()._layer_losses(backend, times, cap, attach, detach)

        def summary(backend: Backend, law: Array, own: Shape) -> list[Array]:
            losses = discrete(backend, law, self._losses(backend, own)[:, None, :], None)
            return [backend.xp.matrix_transpose(losses._layer_losses(attach, detach))]

        levels = self._all_levels(self._levels_up_to(backend, cap))
        shares, error = self._summarised(backend, times, levels, summary)
        return backend.xp.matrix_transpose(shares), error

    def _pool_means(self, backend: Backend, times: np.ndarray) -> tuple[Array, Array, Array]:
        chances, error = self._default_chances(backend, times)
        defaulted = chances * backend.asarray(self._sizes) / self.size
        lost = (1.0 - self._by_group(backend, self.recovery))[:, None, :] * defaulted
        return backend.xp.sum(lost, axis=2), backend.xp.sum(defaulted, axis=2), error


def _merged(backend: Backend, law: Array, losses: np.ndarray) -> tuple[Array, Array]:
    """Return the probabilities of the distinct host `losses`, and those in rising order."""
    xp = backend.xp

    def taken(array: Array, positions: np.ndarray) -> Array:
        shape = (*array.shape[:-1], positions.shape[-1])
        return xp.take_along_axis(
            array, xp.broadcast_to(backend.indices(positions), shape), axis=-1
        )

    order = losses.argsort(axis=-1)
    points, law = np.take_along_axis(losses, order, axis=-1), taken(law, order)
    is_last = np.diff(points, axis=-1, append=np.inf) > _SAME_LOSS * points
    ranks, shift = is_last.cumsum(axis=-1) - is_last, 1
    # Doubling sums each run of equal losses into its last place, with no subtraction.
    while (same := ranks[..., shift:] == ranks[..., :-shift]).any():
        law[..., shift:] += backend.asarray(same) * law[..., :-shift]
        shift *= 2
    lasts = np.argsort(~is_last, axis=-1, kind="stable")[..., : ranks.max(initial=0) + 1]
    is_used = np.take_along_axis(is_last, lasts, axis=-1)
    points = np.maximum.accumulate(np.take_along_axis(points, lasts, axis=-1), axis=-1)
    return taken(law, lasts) * backend.asarray(is_used), backend.asarray(points)
