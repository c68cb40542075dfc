import numpy as np
import pytest

from jaxleap.inference.control_variates import with_control_variates


@pytest.mark.parametrize("outputs", [3, 40], ids=["jointly", "one by one"])
def test_slopes_follow_the_values_and_odd_outputs_spoil_no_others(outputs):
    midpoints, values = np.random.default_rng(0).normal(100, 1, (2, 200, outputs))
    midpoints[:, 0], values[:, 0] = 0.1, 0.2
    values[7, 1] = np.inf
    found = np.asarray(with_control_variates(3 * midpoints, midpoints, values))
    np.testing.assert_allclose(found[:, 0], 0.3, rtol=1e-6)
    assert np.isnan(found[:, 1].mean())
    np.testing.assert_allclose(found[:, 2:], 3 * values[:, 2:], atol=0.01)
