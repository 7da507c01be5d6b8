"""Exp, log, Philox and complex numbers in eight lanes. numba's own would take them one by one."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.polynomial import Chebyshev, Polynomial

from gpuloss_backends.backend import Array
from gpuloss_backends.kernels.lanes import (
    LANES,
    VECTOR,
    WIDTH,
    fma,
    fused,
    helper,
    load,
    repeated,
    splat,
    store,
)
from gpuloss_backends.philox import MULTIPLIERS, ROUNDS, WORD

_WORDS = ir.VectorType(ir.IntType(64), WIDTH)
_PAIRS = ir.VectorType(ir.DoubleType(), 2 * WIDTH)
_FRACTION_BITS, _EXPONENT_BIAS = 52, 1023
# Added to this, a whole number stands in the low bits of the float.
_WHOLE = 1.5 * 2.0**_FRACTION_BITS
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10

SMALL, TINY = 0.347, 0.1
"""The largest arguments of `exp_of_small`, half of log 2 rounded up, and of `exp_of_tiny`."""


def _floats(value: float) -> Any:
    return VECTOR([value] * WIDTH)


def _words(value: int) -> Any:
    return _WORDS([value] * WIDTH)


def _bits_of(value: float) -> int:
    return int(np.float64(value).view(np.int64))


def _polynomial(builder: Any, x: Any, coefficients: Iterable[float]) -> Any:
    """Evaluate by Estrin's scheme, whose chain of waits is short; the lowest power comes first."""
    terms = [_floats(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        pairs = zip(terms[1::2], terms[::2], strict=False)
        terms = [fused(builder, x, high, low) for high, low in pairs] + terms[len(terms) & ~1 :]
        x = builder.fmul(x, x)
    return terms[0]


def economised(series: Iterable[float], low: float, high: float, terms: int) -> list[float]:
    """Shorten a power series to `terms`, spreading its error over [low, high] (Lanczos)."""
    kept = np.array(list(series))
    while kept.size > terms:
        ripple = Chebyshev.basis(kept.size - 1, [low, high]).convert(kind=Polynomial).coef
        kept = (kept - kept[-1] / ripple[-1] * ripple)[:-1]
    return kept.tolist()


# The leading terms stay exact, so that exp(0) is 1 and a logarithm near 0 keeps its digits.
_TAYLOR = [1 / math.factorial(n) for n in range(15)]
_EXP_SERIES = [1.0, 1.0, *economised(_TAYLOR[2:], -SMALL, SMALL, 10)]
_LOG_SERIES = [2.0, *economised((2 / n for n in range(3, 23, 2)), 0.0, 0.02944, 7)]


def _as_floats(builder: Any, words: Any) -> Any:
    """Convert whole numbers below 2**51; only AVX-512 has an instruction for it."""
    shifted = builder.add(words, _words(_bits_of(_WHOLE)))
    return builder.fsub(builder.bitcast(shifted, VECTOR), _floats(_WHOLE))


def _as_words(builder: Any, floats: Any) -> Any:
    """Undo `_as_floats`."""
    shifted = builder.bitcast(builder.fadd(floats, _floats(_WHOLE)), _WORDS)
    return builder.sub(shifted, _words(_bits_of(_WHOLE)))


def lane_function(emit: Callable[[Any, Any], Any]) -> Any:
    """Turn ``emit(builder, x)`` into a function of lanes for compiled code."""

    @intrinsic
    def function(typing: Any, x: Any) -> Any:
        return LANES(LANES), lambda context, builder, signature, values: emit(builder, values[0])

    return function


def polynomial(coefficients: Iterable[float]) -> Any:
    """Return the lane function of a polynomial, given from its lowest power."""
    return lane_function(functools.partial(_polynomial, coefficients=tuple(coefficients)))


def short_loop_polynomial(coefficients: Sequence[float]) -> Any:
    """Return the same by Horner's rule: fewer operations, for loops short enough to overlap."""

    def emit(builder: Any, x: Any) -> Any:
        terms = map(_floats, reversed(coefficients))
        return functools.reduce(lambda high, low: fused(builder, high, x, low), terms)

    return lane_function(emit)


exp_of_small = polynomial(_EXP_SERIES)
exp_of_tiny = short_loop_polynomial([1.0, *economised(_TAYLOR[1:], -TINY, TINY, 8)])


@lane_function
def nearest_whole(builder: Any, x: Any) -> Any:
    """Round x, which is below 2**51 in size."""
    return builder.fsub(builder.fadd(x, _floats(_WHOLE)), _floats(_WHOLE))


@lane_function
def integer_bits(builder: Any, x: Any) -> Any:
    """Return whole numbers below 2**51 in the form that `store` puts in an int64 array."""
    return builder.bitcast(_as_words(builder, x), VECTOR)


@lane_function
def exp(builder: Any, x: Any) -> Any:
    """Return e**x to two units in the last place; x is held within ±700."""
    for comparison, limit in ("<", _floats(-700.0)), (">", _floats(700.0)):
        x = builder.select(builder.fcmp_ordered(comparison, x, limit), limit, x)
    rounded = fused(builder, x, _floats(1 / math.log(2)), _floats(_WHOLE))
    twos = builder.fsub(rounded, _floats(_WHOLE))
    rest = fused(builder, twos, _floats(-_LN2_LOW), fused(builder, twos, _floats(-_LN2_HIGH), x))
    series = _polynomial(builder, rest, _EXP_SERIES)
    exponent = builder.shl(builder.bitcast(rounded, _WORDS), _words(_FRACTION_BITS))
    return builder.bitcast(builder.add(builder.bitcast(series, _WORDS), exponent), VECTOR)


def _ratio_and_twos(builder: Any, x: Any) -> tuple[Any, Any]:
    """Return a small s and a whole n such that x is ``2**n (1 + s) / (1 - s)``."""
    bits, shift = builder.bitcast(x, _WORDS), _words(_FRACTION_BITS)
    biased = builder.lshr(builder.add(bits, _words(_bits_of(1.0) - _bits_of(0.5**0.5))), shift)
    twos = builder.sub(biased, _words(_EXPONENT_BIAS))
    near_one = builder.bitcast(builder.sub(bits, builder.shl(twos, shift)), VECTOR)
    s = builder.fdiv(builder.fsub(near_one, _floats(1.0)), builder.fadd(near_one, _floats(1.0)))
    return s, _as_floats(builder, twos)


@lane_function
def log(builder: Any, x: Any) -> Any:
    """Return the logarithm of positive, normal x, to three units in the last place."""
    s, twos = _ratio_and_twos(builder, x)
    series = _polynomial(builder, builder.fmul(s, s), _LOG_SERIES)
    return fused(builder, twos, _floats(math.log(2)), builder.fmul(s, series))


_ratio = lane_function(lambda builder, x: _ratio_and_twos(builder, x)[0])
_twos = lane_function(lambda builder, x: _ratio_and_twos(builder, x)[1])


_log_series = short_loop_polynomial(_LOG_SERIES)


@helper
def log_in_place(values: Array, spare: Array) -> None:
    """Take `log` of as many vectors as `spare` has. In two loops, nothing waits for a division."""
    for v in range(spare.size // WIDTH):
        x = load(values, v)
        store(values, v, _ratio(x))
        store(spare, v, _twos(x))
    for v in range(spare.size // WIDTH):
        s = load(values, v)
        store(values, v, fma(load(spare, v), splat(math.log(2)), s * _log_series(s * s)))


def _complex_address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(builder.bitcast(data, _PAIRS.as_pointer()), [arguments[1]])


def _shuffled(builder: Any, one: Any, two: Any, lanes: np.ndarray) -> Any:
    return builder.shuffle_vector(
        one, two, ir.VectorType(ir.IntType(32), lanes.size)(lanes.tolist())
    )


@intrinsic
def load_complex(typing: Any, array: Any, index: Any) -> Any:
    """Return both parts of vector number `index` of a contiguous complex array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = builder.load(_complex_address(context, builder, signature, arguments), align=8)
        parts = [_shuffled(builder, pairs, pairs, 2 * np.arange(WIDTH) + odd) for odd in (0, 1)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(LANES, 2)(array, types.intp), generate


@intrinsic
def store_complex(typing: Any, array: Any, index: Any, real: Any, imaginary: Any) -> Any:
    """Undo `load_complex`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        in_turn = np.arange(2 * WIDTH).reshape(2, -1).T.ravel()
        pairs = _shuffled(builder, arguments[2], arguments[3], in_turn)
        builder.store(pairs, _complex_address(context, builder, signature, arguments), align=8)

    return types.void(array, types.intp, LANES, LANES), generate


@intrinsic
def uniforms(typing: Any, keys: Any, events: Any, stream: Any, paths: Any) -> Any:
    """Return `philox.uniforms` for lanes of `events` and `paths`, whole numbers below 2**51.

    `keys` is the flat int64 array of `philox.round_keys`.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data

        def key(index: int) -> Any:
            return repeated(builder, builder.load(builder.gep(data, [ir.IntType(64)(index)])))

        def low(words: Any, bits: int = 32) -> Any:
            return builder.and_(words, _words(WORD >> (32 - bits)))

        def unit(words: Any, bits: int) -> Any:
            """Return (words + 1/2) / 2**bits, from a float whose last place is 2**-bits."""
            lead = 2.0 ** (_FRACTION_BITS - bits)
            raised = builder.bitcast(builder.or_(words, _words(_bits_of(lead))), VECTOR)
            return builder.fsub(raised, _floats(lead - 2.0 ** -(bits + 1)))

        half, quarter = _words(32), _words(16)
        c0, c2 = _as_words(builder, arguments[1]), _as_words(builder, arguments[3])
        c1, c3 = repeated(builder, arguments[2]), builder.lshr(c2, half)
        # Only the low half of a lane counts, so the high halves are cleared just where it matters.
        for turn in range(ROUNDS):
            one, two = (
                builder.mul(low(c), _words(m)) for c, m in zip((c0, c2), MULTIPLIERS, strict=True)
            )
            c0 = builder.xor(builder.lshr(two, half), builder.xor(c1, key(2 * turn)))
            c2 = builder.xor(builder.lshr(one, half), builder.xor(c3, key(2 * turn + 1)))
            c1, c3 = two, one
        gap = builder.or_(builder.shl(low(c0), quarter), builder.lshr(low(c3), quarter))
        mark = builder.or_(builder.shl(low(c2), quarter), low(c3, 16))
        draws = [unit(gap, 48), unit(low(c1), 32), unit(mark, 48)]
        return context.make_tuple(builder, signature.return_type, draws)

    return types.UniTuple(LANES, 3)(keys, LANES, types.int64, LANES), generate


def whole_vectors(values: np.ndarray) -> np.ndarray:
    """Return a copy whose last axis is padded, with its last entry, to whole vectors."""
    size = values.shape[-1]
    padded = np.empty((*values.shape[:-1], -(-size // WIDTH) * WIDTH), values.dtype)
    padded[..., :size], padded[..., size:] = values, values[..., -1:]
    return padded
