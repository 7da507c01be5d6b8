"""The weights that turn powers of a generator's Cayley transform into its exponential.

With ``C = (I + hG) inv(I - hG)`` and ``tau = t / h``, the generating function of the Laguerre
polynomials gives ``exp(tG) = exp(-tau) sum((-1)**n L_n^(-1)(2 tau) C**n)``. Cut off sharply,
this converges slowly, because a stiff rate puts an eigenvalue of ``C`` next to -1. But term n
carries only the angular frequency ``sqrt(2 n tau - tau**2) / t`` of the solution near time t,
and fast transients have died by then. So a smooth taper in ``sqrt(n)`` converges like a
Gaussian, at a length set by how sharp the solution can be at t, and not by the rates.

The weights depend on the dates alone, so they are made on the host and shared by all rows.
"""

import functools
import math

import numpy as np

LEFT_OUT = 0.01
"""The share of the tolerance that the taper may lose, even where both of its lengths agree."""

# One series serves times down to this fraction of its latest, at twice the length of one time's.
_BAND_RATIO = 1 / 24
_BAND_SIZE = 256
_RESCALE_EVERY = 16


def bands(times: np.ndarray) -> list[np.ndarray]:
    """Split the positions in `times` into groups that one series can serve."""
    order = np.argsort(-times, kind="stable")
    groups = []
    while order.size:
        served = (times[order] >= times[order[0]] * _BAND_RATIO) | (times[order] == 0)
        served[_BAND_SIZE:] = False
        groups.append(order[served])
        order = order[~served]
    return groups


def design(times: np.ndarray, stages: int, tolerance: float) -> tuple[float, np.ndarray]:
    """Return the step h, and weights of shape (2 * times, terms), for one band.

    The second half of the rows are shorter series, whose distance from the first half estimates
    the error. `stages` is the number of transitions in a row whose total duration must be
    resolved: that sum has a relative spread of at least ``1 / sqrt(stages)``.
    """
    latest = float(times.max()) or 1.0
    latest_tau, weights = _weights(tuple((times / latest).tolist()), stages, tolerance)
    return latest / latest_tau, weights


@functools.lru_cache(maxsize=16)
def _weights(ratios: tuple[float, ...], stages: int, tolerance: float) -> tuple[float, np.ndarray]:
    from scipy.special import erfc

    digits = min(-math.log(LEFT_OUT * tolerance), 36.0)
    taper_frequency = 4 * digits
    frequency = math.sqrt(2 * digits * stages + taper_frequency**2)
    relative = np.array(ratios)
    started = relative > 0
    latest_tau = frequency / math.sqrt(relative[started].min(initial=1.0))
    tau = latest_tau * np.where(started, relative, 1.0)[:, None]
    needed = np.maximum.reduce(
        [
            (tau**2 + frequency**2) / (2 * tau),  # reach the solution's frequencies
            (tau + taper_frequency) ** 2 / (2 * tau),  # fit the taper in, to shut out time 0
            tau / 2 + 0.7 * digits * np.cbrt(tau),  # clear the polynomials' turning point
        ]
    )
    width = np.sqrt(2 * digits / tau)
    short_end = np.sqrt(needed)
    terms = math.ceil(((short_end + width / 2) ** 2).max())
    roots = np.sqrt(np.arange(terms))
    coefficients = _laguerre(tau[:, 0], terms)
    halves = [
        coefficients * erfc((roots - end) / width + math.sqrt(digits)) / 2
        for end in (math.sqrt(terms), math.sqrt(terms) - width / 2)
    ]
    for half in halves:
        half[~started] = np.eye(1, terms)
    weights = np.concatenate(halves)
    weights.flags.writeable = False
    return latest_tau, weights


def _laguerre(tau: np.ndarray, terms: int) -> np.ndarray:
    """Return ``exp(-tau) (-1)**n L_n^(-1)(2 tau)``, with the scale kept apart in powers of 2."""
    values = np.empty((terms, tau.size))
    exponents = np.empty((terms, tau.size), dtype=np.int64)
    exponent = -np.floor(tau / math.log(2)).astype(np.int64)
    previous, current = np.zeros_like(tau), np.exp(-tau - exponent * math.log(2))
    for n in range(terms):
        values[n], exponents[n] = current, exponent
        previous, current = current, (2 * (tau - n) * current - (n - 1) * previous) / (n + 1)
        if n % _RESCALE_EVERY == 0:
            _, shift = np.frexp(np.abs(previous) + np.abs(current))
            previous, current = np.ldexp(previous, -shift), np.ldexp(current, -shift)
            exponent = exponent + shift
    coefficients = np.ldexp(values, exponents).T
    return np.ascontiguousarray(coefficients)
