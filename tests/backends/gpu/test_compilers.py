"""NVIDIA's assembler and XLA's GPU compiler take the kernel. Neither needs a device."""

import importlib.util
import os
import shutil
import subprocess
import sys

import jax
import pytest
from jax.experimental import topologies

import jaxleap as jl
from jaxleap.backends.kernel import cuda
from jaxleap.ensemble.running import traced
from tests.backends.gpu.stand_in import driver
from tests.backends.gpu.toolkit import assembled, kernel_of, loop_of
from tests.backends.test_agreement import LATE
from tests.support.data import ROOT
from tests.support.models import dimer

needs_ptxas = pytest.mark.skipif(not shutil.which("ptxas"), reason="needs ptxas")
CARDS = ["sm_75", "sm_90", "sm_120"]
H100 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
  core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98 cuda_compute_capability { major: 9 }
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472 registers_per_core_limit: 65536 registers_per_block_limit: 65536
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 3352320000000 l2_cache_size: 52428800 device_memory_size: 84942979072
}
platform_name: "CUDA"
device_description_str: "NVIDIA H100 80GB HBM3"
"""


@needs_ptxas
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_dimer_s_exact_step_stays_in_registers(dtype):
    kernel = kernel_of(loop_of(dimer(), jl.Direct(), dtype=dtype))
    assert kernel.scratch_bytes == 128  # The least that there is.
    assert [assembled(kernel, card).spilled for card in CARDS] == [0, 0, 0]


@needs_ptxas
@pytest.mark.slow
@pytest.mark.parametrize(("model", "method"), [(dimer(), jl.AutoLeap()), (LATE, jl.Direct())])
def test_long_programs_assemble(model, method):
    kernel = kernel_of(loop_of(model, method))
    assert all(assembled(kernel, card).registers > 32 for card in CARDS)


def test_xla_compiles_a_whole_call_for_an_h100():
    if not any(importlib.util.find_spec(f"jax_cuda{n}_plugin") for n in (12, 13)):
        pytest.skip("needs jax[cuda]")
    driver()
    settings = {"JAX_PLATFORMS": "cpu", "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1"}
    command = [sys.executable, "-m", "tests.backends.gpu.test_compilers"]
    subprocess.run(command, env=os.environ | settings, cwd=ROOT, check=True)


def compile_for_an_h100():
    """In a process of its own, since JAX reads those settings as it starts."""
    cuda._DRIVER, traced.has_gpu_kernel = driver().path, lambda *_: True
    topology = topologies.get_topology_desc(platform="cuda", target_config=H100, topology="1x1x1")
    mesh = topologies.make_mesh(topology, (1,), ("x",))
    seeds = jax.ShapeDtypeStruct((3, 2), "int32", sharding=jax.NamedSharding(mesh, jax.P()))

    def simulate(seed):
        return jl.simulate(dimer(), [1.0], key=seed, n=1000, method=jl.Direct(), throw=False).xs

    lowered = jax.jit(lambda seeds: jax.lax.map(jax.vmap(simulate), seeds)).lower(seeds)
    text = lowered.compile({"xla_gpu_autotune_level": 0}).as_text()
    assert text.count('custom_call_target="jaxleap_') == 1 and len(driver().ptx) == 1


if __name__ == "__main__":
    compile_for_an_h100()
