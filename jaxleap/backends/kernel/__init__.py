"""Compiles a JAX program that is written for one lane to machine code for a vector of lanes."""

from jaxleap.backends.kernel.graph import UnsupportedOperation
from jaxleap.backends.kernel.kernel import Kernel, compile_kernel
from jaxleap.backends.kernel.machine import natural_lanes, target_name

__all__ = ["Kernel", "UnsupportedOperation", "compile_kernel", "natural_lanes", "target_name"]
