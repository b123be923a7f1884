import numpy as np
import pytest
import reference

from tfhybrid.errors import InputError
from tfhybrid.hybrid.models import Scaling
from tfhybrid.learning.pairs import Pairs
from tfhybrid.learning.wilks import fit_polynomial

QUARTIC = np.polynomial.Polynomial([2.0, -0.5, 0.01, 0.005, -0.0003])


def euler_pairs(tendency, sites, missing):
    starts = np.random.default_rng(0).normal(2, 3, (20, sites))
    return Pairs(starts, starts + 0.005 * (tendency(starts) + missing(starts)), np.arange(20.0))


@pytest.mark.parametrize("scaling", [None, Scaling(2.5, 3.5, 1.5)])
def test_a_quartic_is_recovered(scaling):
    pairs = euler_pairs(reference.lorenz96, 36, QUARTIC)
    model = fit_polynomial("lorenz96", pairs, 0.005, scaling=scaling)
    np.testing.assert_allclose(model.correction(pairs.starts), QUARTIC(pairs.starts), atol=1e-9)


def test_each_variable_gets_its_own_quartic():
    def missing(x):
        return QUARTIC(x) * [1, -2, 3]

    pairs = euler_pairs(reference.lorenz63, 3, missing)._replace(spans=np.full(20, 0.005))
    model = fit_polynomial("lorenz63", pairs)
    np.testing.assert_allclose(model.correction(pairs.starts), missing(pairs.starts), atol=1e-8)
    with pytest.raises(InputError, match="five different values"):
        fit_polynomial("lorenz63", pairs.select(slice(4)))
