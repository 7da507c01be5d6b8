"""Laplace transforms of the laws that have one in closed form."""

from collections.abc import Iterator
from typing import Any

from gpuloss.laws.combined import Layer, Mixture
from gpuloss.laws.continuous import Exponential, Gamma
from gpuloss.laws.dwell import Alias, Hypoexponential
from gpuloss.laws.severity import Severity
from gpuloss.numerics.complex_functions import log_one_plus, one_less_exp
from gpuloss_backends.backend import Array, Backend


def has_transform(law: Any) -> bool:
    """Return whether `transforms` knows `law`."""
    if isinstance(law, Mixture):
        return all(map(has_transform, law.components))
    return isinstance(law, Exponential | Gamma | Alias | Hypoexponential)


def unmixed(law: Severity) -> list[Severity]:
    """Return the components of `law` if it is a mixture, and otherwise the law itself."""
    if isinstance(law, Mixture):
        return [part for own in law.components for part in unmixed(own)]
    return [law]


def ingredients(law: Severity) -> Iterator[Severity]:
    """Yield the laws from which a flat `law` is mixed or cut."""
    if isinstance(law, Alias):
        yield from ingredients(law._same_law())
    elif isinstance(law, Mixture):
        for part in law.components:
            yield from ingredients(part)
    elif isinstance(law, Layer):
        yield from ingredients(law.severity)
    else:
        yield law


def transforms(backend: Backend, law: Severity, s: Array) -> tuple[Array, Array]:
    """Return the Laplace transforms of the density and of the survival function of a flat law.

    `s` is complex and not 0, of shape (rows or 1, ...). The second transform is
    ``(1 - first) / s``, computed without that subtraction.
    """

    def column(parameter: Array) -> Array:
        return backend.xp.reshape(parameter, (-1,) + (1,) * (s.ndim - 1))

    def stage(rate: Array) -> tuple[Array, Array]:
        survival = 1.0 / (s + column(rate))
        return column(rate) * survival, survival

    if isinstance(law, Alias):
        return transforms(backend, law._same_law(), s)
    if isinstance(law, Exponential):
        return stage(1.0 / law.mean)
    if isinstance(law, Hypoexponential):
        density, survival = stage(law.rates[:, 0])
        for i in range(1, law.rates.shape[1]):
            in_stage = density / (s + column(law.rates[:, i]))
            density, survival = column(law.rates[:, i]) * in_stage, survival + in_stage
        return density, survival
    if isinstance(law, Gamma):
        logarithm = log_one_plus(backend, column(law.scale) * s)
        lacking = one_less_exp(backend, -column(law.shape), logarithm)
        return 1.0 - lacking, lacking / s
    assert isinstance(law, Mixture)
    parts = [(column(weight), transforms(backend, part, s)) for weight, part in law._weighted()]
    return sum(w * pair[0] for w, pair in parts), sum(w * pair[1] for w, pair in parts)
