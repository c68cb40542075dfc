"""The default method keeps its promise on every case of the stochastic test suite that loads."""

import numpy as np
import pytest

import jaxleap as jl
from tests.support.data import needs_data
from tests.support.dsmts import NUMBERS, read_case
from tests.support.statistics import assert_promise


@pytest.mark.slow
@needs_data
@pytest.mark.filterwarnings("ignore::UserWarning")  # The files call their molecules moles.
@pytest.mark.parametrize("number", NUMBERS)
def test_case(number):
    case = read_case(number)
    solution = jl.simulate(jl.load(case.path()), case.ts, key=number, n=2**15)
    tables = solution, case.mean, case.sd
    assert_promise(*(np.stack([table[name] for name in case.mean], axis=-1) for table in tables))
