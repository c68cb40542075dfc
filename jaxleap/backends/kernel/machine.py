"""From LLVM's text to machine code for a processor, and from that to a function's address."""

import itertools
from functools import cache
from typing import NamedTuple

import llvmlite.binding as llvm

_library_numbers = itertools.count()


class Processor(NamedTuple):
    triple: str
    name: str
    features: str


@cache
def host() -> Processor:
    features = llvm.get_host_cpu_features().flatten()
    return Processor(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


def target_name() -> str:
    """All that a kernel's machine code depends on, beside its program and this compiler."""
    return f"{' '.join(host())} LLVM {llvm.llvm_version_info}"


def natural_lanes() -> int:
    """The number of lanes that suits this processor: enough for two registers of float64."""
    return 16 if "+avx512f" in host().features else 8


def target_machine(processor: Processor, opt: int = 1) -> llvm.TargetMachine:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    target = llvm.Target.from_triple(processor.triple)
    return target.create_target_machine(
        processor.name, processor.features, opt=opt, reloc="pic", codemodel="small"
    )


def assemble(text: str, processor: Processor) -> bytes:
    """An object file. No pass runs but code generation, since the text is already lean."""
    module = llvm.parse_assembly(text, llvm.create_context())
    module.triple = processor.triple
    return target_machine(processor).emit_object(module)


@cache
def _linker() -> llvm.LLJIT:
    return llvm.create_lljit_compiler(target_machine(host()), use_jit_link=True)


def load(machine_code: bytes, function: str) -> llvm.ResourceTracker:
    """It gives the address of `function` by name, which lasts as long as the result does."""
    library = llvm.JITLibraryBuilder().add_object_img(machine_code).add_current_process()
    return library.export_symbol(function).link(_linker(), f"kernel{next(_library_numbers)}")
