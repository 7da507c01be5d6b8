"""The joint-jump model by the paper's recursion, with inputs and arithmetic in extended precision.

The input is the chance that given numbers of names all survive. If names are only ever excited
together, it is the sum of two exponentials; otherwise it comes from its Laplace transform. Neither
costs more at high rates. The work is on the host, in whole multiples of ``2**-bits``.
"""

import itertools
import math
from typing import Any

import numpy as np

from gpuloss.models.joint_jump_renewals import Inversion, Parameters, decay_rates, share
from gpuloss.numerics import inclusion_exclusion, resolvent_weights
from gpuloss.numerics.inclusion_exclusion import Bounded
from gpuloss_backends.backend import Backend, Shape

# Names, and inputs or exponentials in all: if names are only excited together, and if not.
_LIMITS = {False: (2000, 2**18), True: (250, 2**18)}
# Above this, 1 - exp(-x) costs few of the spare bits, and is much faster than expm1.
_SMALL = 2.0**-20


def obstacle(sizes: Shape, has_own_jumps: bool) -> str | None:
    """Return which limit of the recursion the sizes pass, if any."""
    names, most = _LIMITS[has_own_jumps]
    terms = math.prod(math.comb(n + 2, 2) if has_own_jumps else n + 1 for n in sizes)
    case = "with rho < 1, " if has_own_jumps else ""
    if sum(sizes) > names:
        return f"{case}the recursion takes at most {names:,} names"
    if terms > most:
        return f"{case}the recursion would have {terms:,} terms, and the limit is {most:,}"
    return None


def joint_law(
    rates: Parameters, sizes: Shape, times: np.ndarray, stationary: bool, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the law of the groups' counts, (times, cells), and its error, (times,)."""
    import mpmath

    # A context of its own, as the precision of the common one is shared among threads.
    mp, bits = mpmath.mp.clone(), inclusion_exclusion.needed_bits(sum(sizes), tolerance)
    cells = list(itertools.product(*(range(size + 1) for size in sizes)))
    table = Bounded(*(np.full((times.size, len(cells)), n, dtype=object) for n in (1 << bits, 2)))
    for band in resolvent_weights.bands(times):
        if not (band := band[times[band] > 0]).size:
            continue
        if rates.has_own_jumps:
            found = Inversion(mp, rates, sizes, times[band], stationary, bits).survival(cells)
            table.value[band], table.bound[band] = found
        else:
            table.value[band] = _two_exponentials(mp, rates, cells, times[band], stationary, bits)
    law, _ = inclusion_exclusion.exact_count_law(table, bits, sizes)
    return np.maximum(law.value, 0.0), inclusion_exclusion.total_error(Backend(), law)


def _two_exponentials(
    mp: Any, rates: Parameters, cells: list[Shape], times: np.ndarray, stationary: bool, bits: int
) -> np.ndarray:
    mp.prec = bits + 128
    up, _, down, base, jump = rates.times(mp.one)
    excited, dates = share(up, up + down) * stationary, [mp.mpf(t) for t in times.tolist()]
    table = np.empty((times.size, len(cells)), dtype=object)
    for cell, counts in enumerate(cells):
        added = mp.fdot(counts, jump)
        slow, gap = decay_rates(mp, up, down, added)
        decay, excess = mp.fdot(counts, base) + slow, slow - excited * added
        for row, time in enumerate(dates):
            if gap * time > _SMALL:
                between = (1 - mp.exp(-gap * time)) / gap
            else:
                between = -mp.expm1(-gap * time) / gap if gap else time
            table[row, cell] = int(mp.ldexp(mp.exp(-decay * time) * (1 + excess * between), bits))
    return table
