"""Compiles every method for an H100 with no device, and counts what each kind of step launches.

It needs Python 3.13 and `pip install -e ".[test]" "jax[cuda13]"`, which is several gigabytes.
The last column is a bound on paper, from the memory's bandwidth. It is not a measurement.
"""

import math
import os
import re
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import topologies

import jaxleap as jl
from benchmarks import report
from benchmarks.isolation import Failure, measure
from benchmarks.report import figures, print_table
from benchmarks.workloads import steps, workload
from jaxleap.backends.xla import STEPS

METHODS = ["Direct", "NextReaction", "FirstReaction", "PreLeap", "BinomialLeap", "PostLeap"]
METHODS += ["AutoLeap", "ImplicitLeap"]
MODELS = ["dimer", "stiff", "multisite2"]
PATHS, SAMPLE, MOST_STEPS = 2**17, 4, 2 * 10**6
BANDWIDTH = 3_352_320_000_000  # Bytes a second.
H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 84_942_979_072,
    "memory_bandwidth": BANDWIDTH,
    "cuda_compute_capability": "{ major: 9 }",
}


class Cost(NamedTuple):
    kernels: float = 0
    moved: float = 0  # Bytes read and written.
    tests: float = 0  # By the host.

    def plus(self, other, times=1):
        return Cost(*(a + times * b for a, b in zip(self, other, strict=True)))


class Instruction(NamedTuple):
    types: str
    kind: str
    operands: list[str]
    attributes: str


class Program:
    """XLA's optimised text, as each computation's instructions by name."""

    def __init__(self, text):
        self.computations = {}
        for line in text.splitlines():
            if header := re.match(r"(ENTRY )?%(\S+) .*\{$", line):
                current = self.computations["entry" if header[1] else header[2]] = {}
            elif found := re.match(r" +(?:ROOT )?%(\S+) = (.+?) ([a-z-]+)\((.*?)\)(.*)", line):
                operands = re.findall(r"%([\w.-]+)", found[4])
                current[found[1]] = Instruction(found[2], found[3], operands, found[5])

    def main_loop(self):
        loops = (one for one in self.computations["entry"].values() if one.kind == "while")
        return next(_called(one, "body")[0] for one in loops if not _trips(one))

    def costs_by_step(self):
        """For each kind of step that the main loop chooses from, with its share of the rest."""
        body = self.main_loop()
        choice = [one for one in self.computations[body].values() if one.kind == "conditional"]
        branches = _called(choice[0], "branch_computations") if choice else [None]
        around = self.cost(body).plus(Cost(tests=1))
        whole = (around.plus(self.cost(name)) if name else around for name in branches)
        return [Cost().plus(cost, 1 / STEPS) for cost in whole]

    def cost(self, name):
        """Of one call. A conditional's branches are left out."""
        total, instructions = Cost(), self.computations[name]
        for one in instructions.values():
            if one.kind == "while":
                inner = self.cost(_called(one, "body")[0])
                total = total.plus(inner.plus(Cost(tests=not _trips(one))), _trips(one) or 1)
            elif one.kind == "conditional":
                total = total.plus(Cost(tests=1))
            elif one.kind in ("fusion", "copy", "custom-call"):
                arrays = [one, *(instructions[operand] for operand in set(one.operands))]
                total = total.plus(Cost(1, sum(_bytes(array.types) for array in arrays)))
        return total

    def lanes(self):
        masks = re.findall(r"pred\[(\d+)\]", str(self.computations[self.main_loop()]))
        return max(map(int, masks))


def _called(instruction, attribute):
    names = re.search(rf"{attribute}=(\{{.*?\}}|\S+)", instruction.attributes)[1]
    return re.findall(r"%([\w.-]+)", names)


def _trips(loop):
    found = re.search(r"known_trip_count\W+n\W+(\d+)", loop.attributes)
    return found and int(found[1])


def _bytes(types):
    arrays = re.findall(r"(?:pred|[fsuc](\d+))\[([\d,]*)\]", types)
    sizes = ((int(bits or 8), map(int, filter(None, dims.split(",")))) for bits, dims in arrays)
    return sum(bits // 8 * math.prod(dims) for bits, dims in sizes)


def compiled_for_h100(function):
    """The text of `function(key)`."""
    device = " ".join(f"{name}: {value}" for name, value in H100.items())
    config = f'platform_name: "CUDA" device_description_str: "H100" gpu_device_info {{ {device} }}'
    topology = topologies.get_topology_desc(platform="cuda", target_config=config, topology="1x1x1")
    mesh = topologies.make_mesh(topology, (1,), ("device",))
    sharding = jax.NamedSharding(mesh, jax.P())
    key = jax.ShapeDtypeStruct((2,), np.uint32, sharding=sharding)
    return jax.jit(function).lower(key).compile({"xla_gpu_autotune_level": 0}).as_text()


def step_costs(work, name):
    """Each kind of step's cost for a lane, and the bound on paths a second if there is one."""
    run = {"ts": [work.t_end], "method": getattr(jl, name)(), "throw": False}
    program = Program(
        compiled_for_h100(lambda key: jl.simulate(work.model, key=key, n=PATHS, **run).xs)
    )
    costs = [cost._replace(moved=cost.moved / program.lanes()) for cost in program.costs_by_step()]
    sample = jl.simulate(work.model, key=0, n=SAMPLE, max_steps=MOST_STEPS, **run)
    exact = sample.stats.exact.mean()
    # A leaping method's first kind of step is its costliest leap, and its last is exact.
    moved = exact * costs[-1].moved + (steps(sample).mean() - exact) * costs[0].moved
    return costs, program.lanes(), BANDWIDTH / moved if sample.ok.all() else None


def rows(model, name, data):
    work = workload(model, data)
    found = (
        work
        if isinstance(work, Failure)
        else measure(step_costs, work, name, limit=1200, cores=None)
    )
    report.note(f"{model}, {name}: {report.shown(found)}")
    if isinstance(found, Failure):
        return [[model, name, found]]
    costs, lanes, bound = found
    shown = [" / ".join(figures(value) for value in column) for column in zip(*costs, strict=True)]
    return [[model, name, f"{lanes:,}", *shown, f"{bound:.1e}" if bound else "too many steps"]]


def main():
    parser = report.parser(__doc__, data=True)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    options = parser.parse_args()
    os.environ["JAX_PLATFORMS"] = "cpu"  # For the children, which compile for a device they lack.
    header = ["Model", "Method", "Lanes", "Kernels", "Bytes a lane", "Host tests", "Paths a second"]
    found = (
        row for m in options.models for n in options.methods for row in rows(m, n, options.data)
    )
    caption = "For each kind of step: the costliest first, and last exact."
    print_table("On paper, for an H100", header, found, caption)


if __name__ == "__main__":
    main()
