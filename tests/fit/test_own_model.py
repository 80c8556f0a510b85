"""A user's own distribution function, given as `model`."""

import numpy as np
import pytest

import surveylf
from surveylf.galaxy.schwarzschild import Schwarzschild


class SplitInTwo:
    """The built-in Gaussian as a sum of two, so that the right answer is known."""

    def __init__(self, galaxy, component):
        self.whole = Schwarzschild(galaxy, component)
        self.density = self.whole.density

    def velocities(self, position_pc):
        one = self.whole.velocities(position_pc)
        mean, covariance = one.mean.repeat(2, axis=1), one.covariance.repeat(2, axis=1)
        return surveylf.VelocityMixture(one.weight * [0.3, 0.7], mean, covariance)


def test_it_is_fitted_stored_and_asked_for_again(result, mock, counts, coarse, tmp_path):
    own = surveylf.invert(counts, galaxy=mock.galaxy, model=SplitInTwo, fit=coarse)
    assert own.binned(range(7)).value == pytest.approx(result.binned(range(7)).value, rel=0.03)
    with pytest.warns(surveylf.SurveyLFWarning, match="Python object"):
        own.write(tmp_path)
    with pytest.raises(surveylf.SurveyLFError, match="Give model again"):
        surveylf.estimate_distances(tmp_path, mock.stars[:50])
    found = surveylf.estimate_distances(tmp_path, mock.stars[:50], model=SplitInTwo)
    usual = surveylf.estimate_distances(tmp_path, mock.stars[:50], model=Schwarzschild)
    np.testing.assert_allclose(found["distance_modulus"], usual["distance_modulus"], atol=1e-4)


def test_a_mock_is_drawn_from_it(mock):
    own = surveylf.simulate_disc(seed=2, stars=20_000, galaxy=mock.galaxy, model=SplitInTwo)
    for name in ("pm_l_cosb", "pm_b"):
        spreads = [np.percentile(one.stars[name], [16, 84]) for one in (own, mock)]
        assert spreads[0] == pytest.approx(spreads[1], rel=0.06)


def test_a_wrong_shape_is_named(mock, counts, coarse):
    class Flat(SplitInTwo):
        def velocities(self, position_pc):
            one = self.whole.velocities(position_pc)
            return surveylf.VelocityMixture(one.weight, one.mean[:, 0], one.covariance)

    with pytest.raises(surveylf.SurveyLFError, match=r"'σ 9' gives mean of shape"):
        surveylf.invert(counts, galaxy=mock.galaxy, model=Flat, fit=coarse)
