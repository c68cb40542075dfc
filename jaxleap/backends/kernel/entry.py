"""The ways into a kernel: a C function `run` for one batch of lanes, and a `handler` for XLA."""

from importlib.resources import files

from jaxleap.backends.kernel.graph import UnsupportedOperation
from jaxleap.backends.kernel.machine import Processor
from jaxleap.backends.kernel.memory import ALIGNMENT, Memory

# XLA's threads flush subnormal numbers to zero, and Python's don't. Each pair of snippets sets the
# standard mode, and puts the caller's back.
_FLOAT_MODES = {
    "x86_64": (
        """%mode = alloca i32
        %standard = alloca i32
        store i32 8064, ptr %standard
        call void @llvm.x86.sse.stmxcsr(ptr %mode)
        call void @llvm.x86.sse.ldmxcsr(ptr %standard)""",
        "call void @llvm.x86.sse.ldmxcsr(ptr %mode)",
    ),
    "aarch64": (
        """%mode = call i64 @llvm.aarch64.get.fpcr()
        call void @llvm.aarch64.set.fpcr(i64 0)""",
        "call void @llvm.aarch64.set.fpcr(i64 %mode)",
    ),
}

_RUN = """
@constants = private constant [{length} x i8] c"{constants}", align 64

define void @run(ptr %scratch, ptr %buffers) nounwind {{
  {set_mode}
  %past = getelementptr i8, ptr %scratch, i64 {slack}
  %arena = call ptr @llvm.ptrmask(ptr %past, i64 -{alignment})
  call void @llvm.memset(ptr %arena, i8 0, i64 {size}, i1 false)
  call fastcc void @program(ptr %arena, ptr @constants, ptr %buffers)
  {restore_mode}
  ret void
}}
"""


def source(*names: str) -> str:
    """The parts that are written by hand in LLVM's language."""
    return "\n" + "".join(files(__package__).joinpath(name).read_text("utf-8") for name in names)


def module(memory: Memory, processor: Processor) -> str:
    """The whole text, once the program has been written."""
    architecture = processor.triple.split("-")[0].replace("arm64", "aarch64")
    if architecture not in _FLOAT_MODES or "windows" in processor.triple:
        raise UnsupportedOperation(f"the platform {processor.triple}")
    set_mode, restore_mode = _FLOAT_MODES[architecture]
    constants = memory.constants or bytes(1)
    return (
        memory.code.text()
        + source("ffi.ll", "handler.ll")
        + _RUN.format(
            length=len(constants),
            constants="\\" + constants.hex("\\"),
            set_mode=set_mode,
            restore_mode=restore_mode,
            slack=ALIGNMENT - 1,
            alignment=ALIGNMENT,
            size=memory.size,
        )
    )
