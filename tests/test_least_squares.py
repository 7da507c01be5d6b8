import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from gpuloss.numerics.least_squares import Limits, Status, least_squares
from gpuloss_backends.backend import Backend, to_numpy
from support.backends import assert_close, host

T = np.linspace(0, 4, 9)


def solve(backend, function, start, low=-1e30, high=1e30, iterations=300):
    def on_backend(rows, x):
        rows, x = to_numpy(rows), to_numpy(x)
        assert np.all((x >= low) & (x <= high))
        return backend.asarray([function(row, point) for row, point in zip(rows, x, strict=True)])

    start = np.array(start, dtype=float)
    bounds = [backend.asarray(np.zeros_like(start) + bound) for bound in (low, high)]
    limits = Limits(*bounds, backend.full((1, 1), 1e-11), backend.full((1,), iterations))
    return least_squares(backend, on_backend, backend.asarray(start), limits)


def rosenbrock(_, x):
    return [10 * (x[1] - x[0] ** 2), 1 - x[0]]


@pytest.mark.parametrize("high", [[1e30, 1e30, 1e30], [1.8, 0.5, 9.0]])
def test_noisy_decays_match_scipy(backend, high):
    random = np.random.default_rng(0)
    data = 2 * np.exp(-random.uniform(0.3, 1, (6, 1)) * T) + random.normal(0, 0.05, (6, 9))

    def residuals(row, x):
        return x[0] * np.exp(-x[1] * T) + x[2] - data[row]

    found = solve(backend, residuals, [[1, 0.4, 0.1]] * 6, low=0.0, high=high)
    tight = {
        "xtol": 1e-14,
        "ftol": 1e-14,
        "gtol": 1e-14,
        "bounds": (0, np.where(np.less(high, 99), high, np.inf)),
    }
    expected = [
        optimize.least_squares(lambda x, r=row: residuals(r, x), [1, 0.4, 0.1], **tight).x
        for row in range(6)
    ]
    assert_close(found.x, expected, atol=1e-5)
    assert np.all(host(found.status) == Status.MINIMUM)


@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(1, 6))
def test_bounded_linear_problems_of_any_shape_reach_scipys_cost(seed, equations, unknowns):
    random = np.random.default_rng(seed)
    matrix, target = random.normal(size=(equations, unknowns)), 2 * random.normal(size=equations)
    start = random.choice([-1.0, 0.3, 1.0], size=(3, unknowns))
    found = solve(Backend(), lambda _, x: matrix @ x - target, start, -1.0, 1.0)
    best = optimize.lsq_linear(matrix, target, bounds=(-1, 1), method="bvls").cost
    assert_close((found.residuals**2).sum(axis=1) / 2, [best] * 3, atol=1e-9)


def test_each_row_stops_for_itself(backend):
    found = solve(backend, rosenbrock, [[-1.2, 1], [1, 1], [1.01, 1]])
    assert_close(found.x, np.ones((3, 2)), atol=1e-9)
    far, there, near = host(found.iterations)
    assert there == 0 < near < far


def test_an_underdetermined_problem_takes_the_shortest_way():
    found = solve(Backend(), lambda _, x: [x[0] + 2 * x[1] - 5], [[0, 0]])
    assert_close(found.x, [[1, 2]], atol=1e-8)


def test_failures_are_told_apart_and_spoil_no_other_row():
    def residuals(row, x):
        return [rosenbrock(row, x), [1.0, 1.0], [np.nan, 1.0], x - 1][row]

    found = solve(Backend(), residuals, [[-1.2, 1]] * 4, iterations=4)
    assert found.status.tolist() == [Status.LIMIT, Status.FLAT, Status.FLAT, Status.MATCHED]
