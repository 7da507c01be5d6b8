"""Counter-based random numbers: Philox4x32-10 of Salmon, Moraes, Dror and Shaw (2011).

A draw is a pure function of a key and a counter, so it is the same on every backend, in any
order and on any thread.
"""

from typing import Any

import numpy as np

from gpuloss_backends.backend import Array, Backend

WORD = 0xFFFFFFFF
MULTIPLIERS = 0xD2511F53, 0xCD9E8D57
_KEY_STEPS = 0x9E3779B9, 0xBB67AE85
ROUNDS = 10


def round_keys(seed: int) -> np.ndarray:
    """Return the keys of all rounds, in the shape (rounds, 2). The seed's low word is first."""
    return (np.array([seed & WORD, seed >> 32]) + np.outer(np.arange(ROUNDS), _KEY_STEPS)) & WORD


def philox(seed: int, c0: Any, c1: Any, c2: Any, c3: Any) -> tuple[Any, Any, Any, Any]:
    """Return four random 32-bit words for counters held in uint64 arrays that broadcast."""
    for k0, k1 in round_keys(seed).tolist():
        first, second = c0 * MULTIPLIERS[0], c2 * MULTIPLIERS[1]
        c0, c1, c2, c3 = (
            (second >> 32) ^ c1 ^ k0,
            second & WORD,
            (first >> 32) ^ c3 ^ k1,
            first & WORD,
        )
    return c0, c1, c2, c3


def uniforms(
    backend: Backend, seed: int, event: Array, stream: Array, path: Array
) -> tuple[Array, Array, Array]:
    """Return three uniforms strictly inside (0, 1), of 48, 32 and 48 bits, for each counter.

    `event` and `stream` are below 2**32, and `path` below 2**51; they are int64 and broadcast.
    """
    xp = backend.xp
    event, stream, path = (xp.astype(a, xp.uint64) for a in (event, stream, path))
    w0, w1, w2, w3 = philox(seed, event, stream, path & WORD, path >> 32)

    def unit(bits: Array, width: int) -> Array:
        return (xp.astype(bits, xp.float64) + 0.5) * 2.0**-width

    return unit(w0 << 16 | w3 >> 16, 48), unit(w1, 32), unit(w2 << 16 | w3 & 0xFFFF, 48)
