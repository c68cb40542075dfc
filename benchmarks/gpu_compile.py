"""What NVIDIA's assembler makes of the GPU's kernel: registers, spills and compile times.

It needs `ptxas` on the PATH, and no GPU. The times are CPU seconds.
"""

import time

import jaxleap as jl
from benchmarks import report
from jaxleap.backends.kernel import WARP, ptx
from tests.backends.gpu.toolkit import assembled, kernel_of, loop_of
from tests.support.models import dimer

FILES = {
    "BioModel 460": ("BIOMD0000000460.xml", {"scale": 16.4067}),
    "BioModel 951": ("BIOMD0000000951.xml", {"scale": 1.43225e13}),
    "multisite2": ("multisite2.net", {}),
}
HEADER = ["Model", "Program", "Registers", "Spilled (bytes)", "In memory (bytes a thread)"]
HEADER += ["Tracing and writing (s)", "LLVM (s)", "ptxas (s)"]


def models(data):
    yield "Dimer", dimer()
    for name, (file, options) in FILES.items():
        if found := sorted(data.rglob(file)) if data else []:
            yield name, jl.load(found[0], **options)
        else:
            report.note(f"{name} needs {file} under --data")


def programs(model):
    yield "`Direct`", loop_of(model, jl.Direct()), frozenset()
    loop = loop_of(model, jl.AutoLeap())
    implicit = frozenset(i for i in loop.on_demand if loop.actions[i].fractional)
    yield "The default, with explicit leaps", loop, implicit
    if implicit:
        yield "The default, with both kinds of leap", loop, frozenset()


def figures(loop, left_out, card):
    assemble, times = ptx.assemble, [time.process_time()]

    def timed(*arguments):
        times.append(time.process_time())
        return assemble(*arguments)

    ptx.assemble = timed
    kernel = kernel_of(loop, left_out)
    ptx.assemble, in_llvm = assemble, time.process_time() - times[1]
    registers, spilled, in_ptxas = assembled(kernel, card)
    sizes = registers, spilled, kernel.scratch_bytes // WARP
    seconds = times[1] - times[0], in_llvm, in_ptxas
    return [*(f"{size:,}" for size in sizes), *(f"{part:.1f}" for part in seconds)]


def main():
    parser = report.parser(__doc__, data=True)
    parser.add_argument("--card", default="sm_90", help="ptxas's name for it")
    options = parser.parse_args()
    rows = (
        [name, program, *figures(loop, left_out, options.card)]
        for name, model in models(None if options.quick else options.data)
        for program, loop, left_out in programs(model)
    )
    print(report.machine(["llvmlite"]))
    report.print_table(f"The kernel for {options.card}", HEADER, rows)


if __name__ == "__main__":
    main()
