"""NVIDIA's assembler, which needs no device."""

import os
import re
import subprocess
from typing import NamedTuple

import numpy as np

from jaxleap.backends import gpu
from jaxleap.ensemble.inputs import make_ensemble
from jaxleap.ensemble.request import read_request
from jaxleap.ensemble.running import sizing
from jaxleap.trajectory.loop import loop_for


class Assembled(NamedTuple):
    registers: int
    spilled: int  # Bytes that the code stores because it has run out of registers.
    seconds: float  # Of CPU time.


def loop_of(model, method, **options):
    request = read_request(model, [1], key=0, n=2, method=method, **options)
    return loop_for(make_ensemble(request, range(2), np), sizing.columns_of(request.selection))


def kernel_of(loop, left_out=frozenset()):
    """With just those actions left out, whatever was compiled before."""
    return gpu.compile_worker(loop, False, left_out)


def assembled(kernel, card):
    began = os.times().children_user
    command = ["ptxas", "-v", "--warning-as-error", f"-arch={card}", "-o", os.devnull, "-"]
    run = subprocess.run(command, input=kernel.machine_code, capture_output=True)
    notes = run.stderr.decode()
    assert not run.returncode, notes
    registers, spilled = (
        int(re.search(pattern, notes)[1]) for pattern in (r"(\d+) registers", r"(\d+) bytes spill")
    )
    return Assembled(registers, spilled, os.times().children_user - began)
