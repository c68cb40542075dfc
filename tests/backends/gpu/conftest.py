from contextlib import nullcontext

import jax
import pytest

from jaxleap.backends import gpu
from tests.backends.gpu.stand_in import as_gpu


@pytest.fixture(params=["stand-in", pytest.param("real", marks=pytest.mark.gpu)])
def on_gpu(request):
    """It gives a scope in which calls run on a GPU."""
    if request.param == "stand-in":
        return as_gpu
    if not gpu.is_nvidia(jax.devices()[0]):
        pytest.skip("JAX has no NVIDIA GPU here")
    return nullcontext
