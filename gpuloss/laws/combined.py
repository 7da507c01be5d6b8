"""Severities made of others."""

from collections.abc import Sequence
from typing import Any

from gpuloss.domains import Probabilities, Several, refusal
from gpuloss.laws.from_scipy import SEVERITY
from gpuloss.laws.severity import AMOUNT, HUGE, Atoms, Severity, between
from gpuloss.values import Given, declare, trusted
from gpuloss_backends.backend import Array, Backend
from gpuloss_backends.chunking import spread_rows


def _joined(backend: Backend, parts: Sequence[Atoms]) -> Atoms | None:
    if not parts:
        return None
    rows = max(array.shape[0] for part in parts for array in part)
    sides = ([spread_rows(backend, a, rows) for a in side] for side in zip(*parts, strict=True))
    return Atoms(*(backend.xp.concat(side, axis=1) for side in sides))


class Mixture(Severity):
    """A claim that comes from one of several severities.

    Parameters
    ----------
    components : sequence of severities
        Up to 100.
    weights : array_like, shape ``batch + (components,)``
        The probability of each; they sum to 1.
    """

    components: Given[tuple[Severity, ...]] = declare(Several(SEVERITY, 100), kw_only=False)
    weights: Array = declare(Probabilities(), kw_only=False)

    def _check(self) -> None:
        if (given := self.weights.shape[-1]) != len(self.components):
            allowed = f"{len(self.components)}, one for each component"
            raise refusal("the length of weights", given, allowed)

    def _weighted(self) -> list[tuple[Array, Severity]]:
        return [(self.weights[:, i : i + 1], part) for i, part in enumerate(self.components)]

    def _sf(self, backend: Backend, x: Array) -> Array:
        return sum(weight * part._sf(backend, x) for weight, part in self._weighted())

    def _split_moment(self, backend: Backend, x: Array, order: int) -> tuple[Array, Array]:
        xp, head, tail = backend.xp, 0.0, 0.0
        for weight, part in self._weighted():
            below, above = part._split_moment(backend, x, order)
            share = xp.where((above >= HUGE) & (weight > 0.0), HUGE, weight * above)
            head, tail = head + weight * below, tail + share
        return head, xp.minimum(tail, HUGE)

    def _draw(self, backend: Backend, uniform: Array) -> Array:
        xp, draws, start = backend.xp, backend.full((1, 1), 0.0), 0.0
        for weight, part in self._weighted():
            # Within its component's stretch, the same uniform is uniform again.
            own = (uniform - start) / (weight + 1e-300)
            inside = xp.minimum(xp.maximum(own, 1e-16), 1.0 - 2.0**-52)
            draws = xp.where((own > 0.0) & (weight > 0.0), part._draw(backend, inside), draws)
            start = start + weight
        return draws

    def _atoms(self, backend: Backend) -> Atoms | None:
        found = [(weight, part._atoms(backend)) for weight, part in self._weighted()]
        return _joined(backend, [Atoms(a.values, w * a.masses) for w, a in found if a is not None])

    def _continuous(self, backend: Backend) -> Severity | None:
        found = [(weight, part._continuous(backend)) for weight, part in self._weighted()]
        if not (kept := [pair for pair in found if pair[1] is not None]):
            return None
        weights = backend.xp.concat([weight for weight, _ in kept], axis=1)
        return trusted(Mixture, {"components": tuple(part for _, part in kept), "weights": weights})


class Layer(Severity):
    """The payment on a loss X: min(max(X − deductible, 0), limit).

    A loss below the deductible still counts as a claim, of 0.

    Parameters
    ----------
    severity : severity
        The law of X.
    deductible : float or array_like, shape ``batch``, default 0
    limit : float or array_like, shape ``batch``, optional
        The most that one claim pays.
    """

    severity: Given[Severity] = declare(SEVERITY, kw_only=False)
    deductible: Array = declare(AMOUNT, default=0.0)
    limit: Array = declare(AMOUNT, default=None)

    def _capped(self, backend: Backend, x: Array) -> Array:
        return x if self.limit is None else backend.xp.minimum(x, self.limit[:, None])

    def _paid(self, backend: Backend, loss: Array) -> Array:
        return self._capped(backend, backend.xp.maximum(loss - self.deductible[:, None], 0.0))

    def _sf(self, backend: Backend, x: Array) -> Array:
        above = self.severity._sf(backend, x + self.deductible[:, None])
        if self.limit is None:
            return above
        return backend.xp.where(x < self.limit[:, None], above, 0.0)

    def _split_moment(self, backend: Backend, x: Array, order: int) -> tuple[Array, Array]:
        xp, deductible = backend.xp, self.deductible[:, None]

        def ground_up(order: int) -> tuple[Array, Array]:
            def split(paid: Any) -> tuple[Array, Array]:
                return self.severity._split_moment(backend, deductible + paid, order)

            middle = split(self._capped(backend, x))
            if self.limit is None:
                return between(backend, split(0.0), middle), middle[1]
            top = split(self.limit[:, None])
            return between(backend, split(0.0), middle), between(backend, middle, top)

        head, tail = ground_up(order)
        if order == 2:
            infinite = tail >= HUGE
            first_head, first_tail = ground_up(1)
            head = head - 2.0 * deductible * first_head
            tail = tail - 2.0 * deductible * xp.where(infinite, 0.0, first_tail)
            # In a thin layer those differences are all rounding, and these bounds are tight.
            paid = self._capped(backend, x)
            head = self._held(backend, head, 0.0 * paid, paid)
            if self.limit is not None:
                tail = self._held(backend, tail, paid, self.limit[:, None])
        return xp.maximum(head, 0.0), xp.maximum(tail, 0.0)

    def _held(self, backend: Backend, moment: Array, low: Array, high: Array) -> Array:
        """Hold a part of the second moment between what the chances of passing its ends allow."""
        most, least = (
            (high * high - low * low) * self.severity._sf(backend, self.deductible[:, None] + end)
            for end in (low, high)
        )
        return backend.xp.minimum(backend.xp.maximum(moment, least), most)

    def _draw(self, backend: Backend, uniform: Array) -> Array:
        return self._paid(backend, self.severity._draw(backend, uniform))

    def _atoms(self, backend: Backend) -> Atoms | None:
        parts = []
        if (own := self.severity._atoms(backend)) is not None:
            parts.append(Atoms(self._paid(backend, own.values), own.masses))
        if self.limit is not None and (rest := self.severity._continuous(backend)) is not None:
            limit = self.limit[:, None]
            parts.append(Atoms(limit, rest._sf(backend, self.deductible[:, None] + limit)))
        return _joined(backend, parts)

    def _continuous(self, backend: Backend) -> Severity | None:
        if (rest := self.severity._continuous(backend)) is None:
            return None
        layer = trusted(Layer, vars(self) | {"severity": rest})
        return layer if self.limit is None else trusted(_BelowLimit, {"layer": layer})


class _BelowLimit(Severity):
    """A layer of a continuous law, with the claims that reach the limit set to zero."""

    layer: Layer = declare(SEVERITY)

    def _sf(self, backend: Backend, x: Array) -> Array:
        return backend.xp.maximum(self.layer._sf(backend, x) - self._top(backend).masses, 0.0)

    def _split_moment(self, backend: Backend, x: Array, order: int) -> tuple[Array, Array]:
        (limit, mass), capped = self._top(backend), self.layer._capped(backend, x) ** order
        head, tail = self.layer._split_moment(backend, x, order)
        return head - mass * capped, tail - mass * (limit**order - capped)

    def _draw(self, backend: Backend, uniform: Array) -> Array:
        draws = self.layer._draw(backend, uniform)
        return backend.xp.where(draws < self.layer.limit[:, None], draws, 0.0)

    def _top(self, backend: Backend) -> Any:
        return self.layer._atoms(backend)
