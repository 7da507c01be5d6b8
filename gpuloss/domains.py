"""The values that a parameter may take, declared as data.

A domain validates input, gives calibration its bounds and scale, and tells the property tests
what to draw.
"""

import math
import numbers
import reprlib
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuloss_backends.backend import Array, Backend, Shape, to_numpy
from gpuloss_backends.errors import InputError, unknown_name

# Leaves room for sums of decimals typed to ten digits, and for nothing that was meant otherwise.
_SUM_SLACK = 1e-9
_LARGEST_MOVE = 1e30
_NUMBERS = frozenset({float, int, np.float64})


class Domain(ABC):
    """A set of allowed values."""

    @abstractmethod
    def check(self, name: str, value: Any) -> Any:
        """Return `value` in its stored form, or raise `InputError` naming `name`."""


def refusal(name: str, value: Any, allowed: str) -> InputError:
    """Return the error for a value outside its domain."""
    return not_allowed(name, value, f"it must be {allowed}")


def not_allowed(name: str, value: Any, reason: str) -> InputError:
    """Return the error for a value that is refused for any `reason`."""
    shown = value.item() if isinstance(value, np.generic) else value
    text = " ".join(reprlib.repr(shown).split())
    return InputError(f"{name} = {text} is not allowed: {reason}")


def entry_name(name: str, index: Any) -> str:
    """Return ``name[i, j]``, or `name` alone for an empty index."""
    return f"{name}[{', '.join(map(str, index))}]" if len(index) else name


@dataclass(frozen=True)
class Whole(Domain):
    """A whole number between two bounds, both included."""

    low: int
    high: int

    def check(self, name: str, value: Any) -> int:
        """Return `value` as an int."""
        is_number = type(value) is int or (
            isinstance(value, numbers.Real) and not isinstance(value, bool)
        )
        if not (is_number and self.low <= value <= self.high and value == int(value)):
            raise refusal(name, value, f"a whole number from {self.low:,} to {self.high:,}")
        return int(value)


@dataclass(frozen=True)
class Choice(Domain):
    """One of a few words."""

    words: tuple[str, ...]

    def check(self, name: str, value: Any) -> str:
        """Return the word."""
        if not isinstance(value, str) or value not in self.words:
            raise unknown_name(name, value, self.words)
        return value


@dataclass(frozen=True)
class Instance(Domain):
    """An object of a class; `description` says which to the user."""

    kind: type | tuple[type, ...]
    description: str

    def check(self, name: str, value: Any) -> Any:
        """Return the object."""
        if not isinstance(value, self.kind):
            raise refusal(name, value, self.description)
        return value


@dataclass(frozen=True)
class Several(Domain):
    """A list of from 1 to `most` values of another domain."""

    item: Domain
    most: int

    def check(self, name: str, value: Any) -> tuple[Any, ...]:
        """Return a tuple."""
        if not isinstance(value, list | tuple) or not 1 <= len(value) <= self.most:
            raise refusal(name, value, f"a list of from 1 to {self.most:,} items")
        return tuple(self.item.check(f"{name}[{i}]", item) for i, item in enumerate(value))


@dataclass(frozen=True)
class GroupSizes(Domain):
    """The size of one group, or a list of sizes; `most` is for all together.

    `combinations` limits the product of the sizes plus one: the number of joint outcomes.
    """

    most: int
    combinations: int

    def check(self, name: str, value: Any) -> int | tuple[int, ...]:
        """Return an int, or a tuple of them."""
        if not self.is_list(value):
            return Whole(1, self.most).check(name, value)
        listed = value.tolist() if isinstance(value, np.ndarray) else value
        most_groups = self.combinations.bit_length() - 1
        sizes = Several(Whole(1, self.most), most_groups).check(name, listed)
        if sum(sizes) > self.most:
            raise not_allowed(name, sizes, f"they must add up to at most {self.most:,}")
        if (found := math.prod(size + 1 for size in sizes)) > self.combinations:
            reason = f"the groups' counts combine in {found:,} ways, and the limit is "
            raise not_allowed(name, sizes, f"{reason}{self.combinations:,}")
        return sizes

    @staticmethod
    def is_list(value: Any) -> bool:
        """Return whether a value, checked or not, lists groups."""
        return type(value) is not int and (
            isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)
        )


@dataclass(frozen=True)
class Real(Domain):
    """Numbers in an interval.

    Attributes
    ----------
    low, high : float
        The bounds. An infinite bound admits infinity.
    open_low, open_high : bool
        Whether the bound itself is left out.
    axes : int
        The trailing axes that belong to one value: 0 for a number, 1 for a vector.
    batched : bool
        Whether leading batch axes may come before them.
    logarithmic : bool
        Whether calibration moves the value by factors, rather than by amounts.
    typical : float
        A usual size of a move, or of the value if it is logarithmic.
    """

    low: float
    high: float
    open_low: bool = False
    open_high: bool = False
    axes: int = 0
    batched: bool = True
    logarithmic: bool = False
    typical: float = 1.0

    def check(self, name: str, value: Any) -> Any:
        """Return a float, or a read-only float64 copy on the host."""
        is_number = type(value) in _NUMBERS and not self.axes and -1e300 < value < 1e300
        if is_number and (self.low < value < self.high or self.contains(value)):
            return float(value)
        array = self.as_array(name, value)
        self._check_entries(name, array)
        array.flags.writeable = False
        return array if array.ndim else float(array)

    def adjustable(self, shape: Shape) -> list[Shape]:
        """Return the entries of one value that can be moved freely."""
        return list(np.ndindex(shape))

    def is_absent(self, values: Any, entry: Shape) -> bool:
        """Return whether an entry of host `values` is moved only when it is named."""
        return False

    def bounds(self) -> tuple[float, float]:
        """Return the finite, closed interval in which an adjustable entry may be moved."""
        low, high = max(self.low, -_LARGEST_MOVE), min(self.high, _LARGEST_MOVE)
        if self.open_low:
            low += 1e-12 * abs(low) or 1 / _LARGEST_MOVE
        return low, high - self.open_high * 1e-12 * abs(high)

    def complete(self, backend: Backend, values: Array) -> Array:
        """Restore what ties the entries together, after adjustable ones were moved."""
        return values

    def redundancy(self, moved: list[Shape], shape: Shape) -> int:
        """Return how many directions `complete` undoes, when the entries `moved` are free."""
        return 0

    def contains(self, value: Any) -> Any:
        """Return whether a number, or each of a host array, is within the bounds."""
        above = value > self.low if self.open_low else value >= self.low
        return above & (value < self.high if self.open_high else value <= self.high)

    def allowed(self) -> str:
        """Return the bounds in words."""
        if (self.low, self.high) == (-math.inf, math.inf):
            return "a number"
        left, right = "(" if self.open_low else "[", ")" if self.open_high else "]"
        return f"a number in {left}{self.low:g}, {self.high:g}{right}"

    def as_array(self, name: str, value: Any) -> np.ndarray:
        """Return a float64 copy on the host, of a valid shape; the bounds are not checked."""
        kind = ("a number", "a list of numbers", "a matrix of numbers")[self.axes]
        try:
            array = to_numpy(value)
        except (ValueError, TypeError, BufferError):
            raise refusal(name, value, f"{kind}, in rows of equal length") from None
        if array.dtype.kind not in "iuf" or (hasattr(value, "mask") and np.ma.is_masked(value)):
            raise refusal(name, value, kind if self.axes else self.allowed())
        if array.ndim < self.axes or (array.ndim > self.axes and not self.batched):
            raise refusal(name, value, kind if self.axes else "a single number")
        if 0 in array.shape[array.ndim - self.axes :]:
            raise refusal(name, value, f"{kind} that is not empty")
        return np.array(array, dtype=np.float64, order="C")

    def _check_entries(self, name: str, array: np.ndarray) -> None:
        # The extremes stand for all, and a NaN counts as one.
        extremes = (array.item(array.argmin()), array.item(array.argmax())) if array.size else ()
        if not all(map(self.contains, extremes)):
            require(name, array, self.contains(array), self.allowed())


def require(name: str, array: Any, holds: Any, allowed: str) -> None:
    """Refuse the first entry of a host array for which `holds` is false."""
    if holds is not True and np.count_nonzero(holds) < np.asarray(holds).size:
        index = tuple(np.argwhere(~np.asarray(holds))[0])
        raise refusal(entry_name(name, index), np.asarray(array)[index], allowed)


@dataclass(frozen=True)
class PerGroup(Real):
    """A vector with a number for each group. A single number, of length 1, serves all groups."""

    axes: int = 1

    def check(self, name: str, value: Any) -> Any:
        """Return a read-only float64 array on the host."""
        if isinstance(value, list | tuple) or getattr(value, "shape", ()) != ():
            return super().check(name, value)
        if type(value) is not float or not self.contains(value):
            value = Real.check(replace(self, axes=0), name, value)
        array = np.array([value])
        array.flags.writeable = False
        return array


@dataclass(frozen=True)
class Probabilities(Real):
    """A vector of probabilities that sum to one."""

    low: float = 0.0
    high: float = 1.0
    axes: int = 1

    def bounds(self) -> tuple[float, float]:
        """A weight may pass 1."""
        return 0.0, _LARGEST_MOVE

    def complete(self, backend: Backend, values: Array) -> Array:
        """Treat the entries as weights."""
        xp = backend.xp
        # A trial step may zero them all; otherwise a zero stays one.
        weights = xp.where(xp.any(values > 0.0, axis=-1, keepdims=True), values, 1.0)
        return weights / xp.sum(weights, axis=-1, keepdims=True)

    def redundancy(self, moved: list[Shape], shape: Shape) -> int:
        """Scaling all the weights changes nothing."""
        return int(len(moved) == shape[0])

    def _check_entries(self, name: str, array: np.ndarray) -> None:
        super()._check_entries(name, array)
        sums = np.add.reduce(array, -1)
        excess = abs(sums - 1.0)
        # Sums that are right to rounding stay as they are, so that a saved model loads unchanged.
        if not np.count_nonzero(excess > 1e-13):
            return
        require(f"the sum of {name}", sums, excess <= _SUM_SLACK, "1")
        array /= np.where(excess > 1e-13, sums, 1.0)[..., None]


@dataclass(frozen=True)
class Generator(Real):
    """The generator of a Markov chain. The bounds are those of the off-diagonal rates."""

    axes: int = 2

    def adjustable(self, shape: Shape) -> list[Shape]:
        """Return the off-diagonal entries."""
        return [index for index in np.ndindex(shape) if index[0] != index[1]]

    def is_absent(self, values: Any, entry: Shape) -> bool:
        """A rate of zero is a move that the chain does not have."""
        return not values[..., *entry].any()

    def complete(self, backend: Backend, values: Array) -> Array:
        """Set the diagonal from the rates."""
        xp = backend.xp
        diagonal = xp.eye(values.shape[-1], dtype=xp.float64, device=backend.device)
        rates = values * (1.0 - diagonal)
        return rates - diagonal * xp.sum(rates, axis=-1, keepdims=True)

    def _check_entries(self, name: str, array: np.ndarray) -> None:
        if array.shape[-1] != array.shape[-2]:
            raise refusal(f"the shape of {name}", array.shape, "that of a square matrix")
        regimes = array.shape[-1]
        diagonal = array.reshape(-1, regimes**2)[:, :: regimes + 1]
        given = diagonal.copy()
        diagonal.fill(0.0)
        super()._check_entries(name, array)
        leaving = np.add.reduce(array, -1).reshape(given.shape)
        if np.count_nonzero(sums := leaving + given):
            largest = np.maximum(array.max(axis=-1).reshape(given.shape), abs(given))
            balanced = np.isfinite(sums) & (abs(sums) <= _SUM_SLACK * largest)
            sums, balanced = sums.reshape(array.shape[:-1]), balanced.reshape(array.shape[:-1])
            require(f"the sum of row {name}", sums, balanced, "0, as in every generator")
        diagonal -= leaving


MAX_RATE = 1e12
MAX_YEARS = 1000.0

FRACTION = Real(0.0, 1.0)
RATE = Real(0.0, MAX_RATE, logarithmic=True, typical=1e-3)
TOLERANCE = Real(1e-15, 1e-2, batched=False)
SEED = Whole(0, 2**64 - 1)
