"""Slow, plain routes to the library's results, which share no code with it."""

import itertools

import mpmath
import numpy as np
import scipy.linalg


def full_generator(names, generator, intensities):
    """Return the generator of (defaults, regime), with the regime as the faster index."""
    alive = names - np.arange(names + 1.0)
    deaths = np.diag(-alive) + np.diag(alive[:-1], 1)
    return np.kron(np.eye(names + 1), generator) + np.kron(deaths, np.diag(intensities))


def joint_law(model, times):
    """Return P(regime, defaults) at each time by the dense matrix exponential."""
    chain = full_generator(model.names, model.generator, model.intensities)
    start = np.zeros(len(chain))
    start[: model.regimes] = initial_law(model)
    laws = [start @ scipy.linalg.expm(chain * time) for time in times]
    return np.reshape(laws, (len(times), model.names + 1, model.regimes)).swapaxes(1, 2)


def initial_law(model):
    return np.eye(model.regimes)[model.levels] if model.initial is None else model.initial


def exact_survival(model, time, count):
    """Return the probability that `count` given names survive, in the working precision."""
    matrix = mpmath.matrix(model.generator.tolist())
    for i in range(model.regimes):
        leaving = mpmath.fsum(matrix[i, j] for j in range(model.regimes) if j != i)
        matrix[i, i] = -leaving - count * mpmath.mpf(model.intensities[i])
    return mpmath.fsum(mpmath.matrix([initial_law(model).tolist()]) * mpmath.expm(matrix * time))


def survival_by_squaring(model, time, count):
    """Return `exact_survival` in float64, from a stochastic matrix that never subtracts."""
    size = model.regimes
    rates = np.zeros((size + 1, size + 1))
    rates[:size] = np.column_stack([model.generator, count * model.intensities])
    np.fill_diagonal(rates, 0)
    step = np.eye(size + 1) + rates * time / 2.0**90
    for _ in range(90):
        step /= step.sum(axis=1, keepdims=True)
        step = step @ step
    return initial_law(model) @ step[:size, :size].sum(axis=1)


def exact_counts(model, time):
    """Return the law of the defaults by inclusion and exclusion in extended precision."""
    n = model.names
    with mpmath.workdps(40 + n // 2):
        row = [exact_survival(model, time, k) for k in range(n + 1)]
        law = []
        for defaults in range(n + 1):
            law.append(float(mpmath.binomial(n, defaults) * row[-1]))
            row = [a - b for a, b in itertools.pairwise(row)]
    return np.array(law)


def legs(dates, loss, written_down, discount, convention):
    """Return the protection leg and annuity of one instrument, a period at a time."""
    protection = annuity = start = lost = gone = 0.0
    for end, now_lost, now_gone in zip(dates, loss, written_down, strict=True):
        accrual = end - start
        paid = discount((start + end) / 2 if convention == "mid-period" else end)
        protection += paid * (now_lost - lost)
        outstanding = 1 - ((now_gone + gone) / 2 if convention == "average" else now_gone)
        annuity += discount(end) * accrual * outstanding
        if convention == "mid-period":
            annuity += paid * accrual / 2 * (now_gone - gone)
        start, lost, gone = end, now_lost, now_gone
    return protection, annuity
