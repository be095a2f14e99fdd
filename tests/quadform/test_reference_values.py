"""The stored forms can be remade. `python -m experiments.reference_values` remakes them all."""

import numpy as np
import pytest
from scipy import stats

from experiments import reference_values


def test_the_high_precision_integral_has_a_known_answer():
    peer = stats.ncx2(4, 3.0, loc=0.5)
    for x in (0.6, 40.0):
        found = reference_values.log_values(x, [2, 2, 0], [1, 2, 0.5])
        np.testing.assert_allclose(found, [peer.logsf(x), peer.logcdf(x), peer.logpdf(x)], 1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("name", reference_values.FILES)
def test_some_stored_forms_are_remade(name):
    for case in reference_values.cases(name)[::67]:
        assert max(reference_values.errors(case)) <= reference_values.TOLERANCE, case
