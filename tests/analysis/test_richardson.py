import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from parpde.analysis.accuracy import scatter
from parpde.analysis.accuracy.richardson import estimate

HALVING = np.array([1, 0.5, 0.25])
ratios = st.floats(1.3, 3)


@given(st.floats(0.3, 5), st.floats(0.01, 10), st.sampled_from([-1, 1]), ratios, ratios)
def test_a_power_law_is_recovered_on_uneven_ratios(order, size, sign, first, second):
    spacings = np.array([1, 1 / first, 1 / first / second])
    values = 3 + sign * size * spacings**order
    found = estimate(spacings, values)
    assert found.order == pytest.approx(order, rel=1e-6)
    assert found.extrapolated == pytest.approx(3, abs=1e-7)
    assert found.error > abs(values[-1] - 3)


@given(st.floats(-1, 3), st.sampled_from([1, 2]))
def test_the_bar_contains_the_error_despite_a_higher_term(higher, order):
    values = HALVING**order * (1 + higher * HALVING)
    found = estimate(HALVING, values)
    assert found.status == "diverging" or found.error >= abs(values[-1])


def test_the_bar_is_the_grid_convergence_index():
    found = estimate(HALVING, 1 + HALVING**2)
    assert (found.status, found.error) == ("asymptotic", pytest.approx(1.25 / 16))
    assert found.refinement_for(found.error / 100) == pytest.approx(10)


@pytest.mark.parametrize(
    ("values", "status"),
    [
        (HALVING**1.5, "unsettled"),
        (HALVING**4.3, "unsettled"),
        ([1.1, 0.95, 1.02], "oscillating"),
        ([1.05, 1, 1], "unsettled"),
        ([1, 2, 3], "diverging"),
        ([1, 1.1, 0.5], "diverging"),
        ([2, 2 + 1e-14, 2 - 1e-13], "unchanged"),
        ([1e-17, 0, 3e-16], "unchanged"),
    ],
)
def test_a_sequence_that_is_not_asymptotic_says_so(values, status):
    assert estimate(HALVING, values, noise=1e-12).status == status


def test_a_fourth_grid_confirms_or_denies_an_order():
    spacings = 0.5 ** np.arange(4)
    assert estimate(spacings, spacings**1.5).status == "asymptotic"
    assert estimate(spacings, [3, *spacings[1:] ** 2]).status == "unsettled"


SIX = np.array([4, 2.68, 2, 1.53, 1.14, 1])


def _fitted(values):
    trend = estimate(SIX[[0, 2, 5]], values[[0, 2, 5]])
    return scatter.estimate(dict(zip(SIX, values, strict=True)), trend, 0.0)


@pytest.mark.parametrize("order", [1, 2])
def test_the_fit_holds_the_error_of_nearly_all_scattered_values(order):
    dice = np.random.default_rng(order)
    samples = [1 + 0.01 * SIX**order * (1 + 0.3 * dice.normal(size=6)) for _ in range(300)]
    ratios = np.array([(_fitted(values).error or 0) / abs(values[-1] - 1) for values in samples])
    assert np.mean(ratios >= 1) > 0.9 and np.median(ratios) < 5


@pytest.mark.parametrize(
    ("values", "status"),
    [(1 + SIX**2, "asymptotic"), (np.log(SIX), "diverging"), (1 / SIX, "diverging")],
)
def test_more_grids_keep_a_true_order_and_a_true_singularity(values, status):
    assert _fitted(values).status == status


def test_a_slow_order_gets_a_wide_bar():
    assert 1 < _fitted(SIX**0.5).error < 2


def test_the_bar_of_an_average_holds_whether_the_grid_or_the_interval_rules():
    dice, held = np.random.default_rng(0), []
    for interval in np.geomspace(1e-3, 3, 400):
        means = HALVING**2 + interval / 1.96 * dice.normal(size=3)
        found = scatter.of_averages(HALVING, means, [interval] * 3, 0.0)
        held.append(abs(means[-1]) <= (found.error or 0) <= 5 * (HALVING[-1] ** 2 + interval))
    assert np.mean(held) > 0.95


def test_a_crawling_sequence_is_not_extrapolated():
    found = estimate(HALVING, HALVING**0.1)
    assert found.error > HALVING[-1] ** 0.1
    assert (found.extrapolated, found.refinement_for(1e-3)) == (None, None)
