"""Two groups of 50 names on 20 dates, against `expm_multiply` on the full sparse chain.

The parameters are near those of Table 1(b) of Miao and Hambly. Both sides return the joint law
of the groups' counts.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import expm_multiply

import gpuloss as gl
from harness import Workload

NAMES, DATES = 50, np.arange(1, 21) / 4


def draw(random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return a generator, and intensities by group and regime."""
    up, down = random.uniform(0.09, 0.11, 2)
    intensities = np.array([[0.01, 0.015], [0.02, 0.03]]) * random.uniform(0.9, 1.1, (2, 2))
    return np.array([[-up, up], [down, -down]]), intensities


def ours(generator: np.ndarray, intensities: np.ndarray) -> np.ndarray:
    """Return the joint law, of shape (dates, names + 1, names + 1)."""
    model = gl.MarkovModulated(
        names=(NAMES, NAMES), generator=generator, intensities=intensities, initial=[1, 0]
    )
    return gl.to_numpy(model.defaults_by_group(DATES).joint)


def by_scipy(generator: np.ndarray, intensities: np.ndarray) -> np.ndarray:
    """Return the same from the transposed generator, built straight from its diagonals."""
    regime, *counts = np.indices((2, NAMES + 1, NAMES + 1)).reshape(3, -1)
    first, second = (intensities[group, regime] * (NAMES - counts[group]) for group in (0, 1))
    switch, cells = generator[regime, 1 - regime], (NAMES + 1) ** 2
    chain = scipy.sparse.diags_array(
        [
            -first - second - switch,
            second[:-1],
            first[: -NAMES - 1],
            switch[:cells],
            switch[cells:],
        ],
        offsets=[0, -1, -NAMES - 1, -cells, cells],
        format="csr",
    )
    start = np.zeros(2 * cells)
    start[0] = 1
    laws = expm_multiply(chain, start, start=0, stop=DATES[-1], num=DATES.size + 1)[1:]
    return laws.reshape(DATES.size, 2, NAMES + 1, NAMES + 1).sum(axis=1)


def _call(side: Callable[..., Any]) -> Callable[..., Callable[[], Any]]:
    return lambda random: functools.partial(side, *draw(random))


def _difference(random: np.random.Generator) -> float:
    parameters = draw(random)
    return float(np.abs(ours(*parameters) - by_scipy(*parameters)).max())


def _joint_jump(names: tuple[int, ...], rho: float, method: str = "chain") -> Callable[[], Any]:
    base, jump = np.linspace(0.01, 0.02, len(names)), np.linspace(0.06, 0.03, len(names))
    keywords = {"up": 0.1, "down": 0.9, "base": base, "jump": jump, "rho": rho, "method": method}
    return lambda: gl.JointJump(names=names, **keywords).defaults_by_group(DATES)


WORKLOADS = [Workload("two-groups", _call(ours), 1, _call(by_scipy), _difference, 1e-10, 20, 100)]
SCALE_RUNS = {
    "groups-3x40-joint": _joint_jump((40, 40, 40), 1.0),
    "groups-2x25-mixed": _joint_jump((25, 25), 0.5),
    "groups-2x25-recursion": _joint_jump((25, 25), 0.5, "recursion"),
}
