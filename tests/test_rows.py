"""Sets of rows, and the common unit of rows of amounts, both found on the device."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpuloss.numerics.common_unit import common_unit
from gpuloss_backends.rows import join_rows, pick_rows, row_numbers, split_rows
from support.backends import assert_close, host


@pytest.mark.parametrize("marks", [[1], [0], [1, 1, 1], [0, 0], [0, 1, 1, 0, 1]])
def test_split_rows_join_again_in_their_order(backend, marks):
    values = np.random.default_rng(0).random((len(marks), 2))
    halves = split_rows(backend, backend.asarray(marks) > 0.0)
    assert host(halves[0]).tolist() == np.flatnonzero(marks).tolist()
    arrays = row_numbers(backend, 0, len(marks)), backend.asarray(values)
    assert_close(join_rows(backend, [pick_rows(backend, arrays, h) for h in halves])[0], values)


@given(
    wholes=st.lists(st.integers(0, 10**6), min_size=1, max_size=8),
    factor=st.integers(1, 1000),
    power=st.integers(-9, 9),
)
def test_the_unit_of_typed_amounts_is_their_greatest_common_divisor(backend, wholes, factor, power):
    unit = factor * 10.0**power
    rows = np.array([wholes, np.ones(len(wholes))]) * unit
    expected = [math.gcd(*wholes) * unit, unit]
    assert_close(common_unit(backend, backend.asarray(rows)), expected, rtol=1e-14)


def test_amounts_have_no_common_unit_unless_they_are_typed_or_alike(backend):
    rows = [[1, math.pi], [0, math.pi], [832040, 514229]]
    assert_close(common_unit(backend, backend.asarray(rows)), [0, math.pi, 1])
