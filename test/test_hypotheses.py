"""Rivals, and the covariance that covers them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from camera_decomp.estimation.hypotheses import DROPPED, Rival, cost_of_odds, cover

OWN, GAP = 1e-6 * np.eye(3), np.array([0.3, -0.4, 0.0])


@given(st.floats(-DROPPED, DROPPED, exclude_max=True))
def test_a_rival_that_has_not_lost_is_never_gross(excess):
    chi_square = GAP @ np.linalg.solve(cover(OWN, [Rival(excess, GAP)]), GAP)
    assert chi_square <= 2 + max(excess, 0) + 1e-6 < 25


def test_even_rivals_give_the_mixtures_moment_about_the_published_pose():
    other = 9 * OWN
    covered = cover(OWN, [Rival(0.0, GAP, other - OWN)])
    assert_allclose(covered, (OWN + other + np.outer(GAP, GAP)) / 2)


def test_a_rival_is_dropped_at_odds_of_about_one_in_400():
    assert cost_of_odds(1 / 400) == pytest.approx(DROPPED, abs=0.1)
    assert (cover(OWN, [Rival(DROPPED, GAP, OWN)]) == OWN).all()
