"""The integral of a capacity finds any peak, and does not depend on what was asked before."""

from math import erf, sqrt

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from parpde.case.expression import Expression, Scope
from parpde.transport.quadrature import Antiderivative


def integral(text):
    return Antiderivative([Expression(text, Scope(), ("T", "x"))])


@settings(max_examples=15)
@given(st.floats(-200, 2000), st.floats(-5, 1), st.booleans(), st.booleans())
def test_a_peak_of_any_width_anywhere_is_integrated(centre, decades, is_box, moves):
    width, at = 10**decades, f"(T - {centre!r}{' - x' * moves})"
    peak = (
        f"where(abs{at} < {width!r}, 50, 0)"
        if is_box
        else f"100 / sqrt(pi) * exp(-({at} / {width!r})^2)"
    )
    ends = centre + np.array([[-37.0, 41.0], [41.0, 0.3 * width]])
    found = integral(f"2 + ({peak}) / {width!r}").between({"x": np.zeros(2)}, *ends)
    beyond = 35 if is_box else 50 * (erf(41 / width) - erf(0.3))
    whole = 100 if is_box else 50 * (erf(41 / width) + erf(37 / width))
    np.testing.assert_allclose(found, 2 * (ends[1] - ends[0]) + [whole, -beyond], rtol=2e-5)


def test_a_formula_that_is_singular_at_zero_keeps_its_precision_and_its_bits():
    fresh, used = integral("30 + 1e5 / T^2 + sqrt(T)"), integral("30 + 1e5 / T^2 + sqrt(T)")
    used.between({}, np.array([-3.0]), np.array([5000.0]))
    ends = np.array([[200.0], [900.0]])
    exact = 30 * 700 + 1e5 * (1 / 200 - 1 / 900) + 2 / 3 * (900**1.5 - 200 * sqrt(200))
    assert fresh.between({}, *ends) == pytest.approx(exact, rel=1e-10)
    assert fresh.between({}, *ends) == used.between({}, *ends)
