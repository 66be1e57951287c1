"""Compile every Triton kernel for real GPUs, which needs none, and read its registers and instructions.

It exits with 1 if a kernel spills registers, or if one in float64 holds an approximate instruction or a number in
float32. Those for the widest blocks and points may spill a little.
"""

import argparse
import itertools
import multiprocessing
import os
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

os.environ["TRITON_INTERPRET"] = "0"

import torch
import triton
from triton.backends.compiler import GPUTarget

from gpytorch_nsgp.backends.gpu import trials
from gpytorch_nsgp.kernels import catalogue

CUOBJDUMP = Path(triton.__file__).parent / "backends/nvidia/bin/cuobjdump"
MOST_SPILLED = {"rows of 128": 512, "15 inputs": 768}  # bytes


class Usage(NamedTuple):
    name: str
    registers: int
    spilled: int  # bytes of each thread's stack and local memory
    inexact: set[str]


def usage(kernel: Any) -> Usage:
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(kernel.asm["cubin"])
        file.flush()
        listing = subprocess.check_output([CUOBJDUMP, "-res-usage", file.name], text=True)
    found = {key: int(value) for key, value in re.findall(r"(REG|STACK|LOCAL):(\d+)", listing)}
    # CUDA's exp reads the upper half of a double as a float32 to test its range, so those are sought before it.
    singles = re.findall(r"(?:\b|x)f32\b", kernel.asm["ttgir"])  # as a type, and not among the digits of a hash
    inexact = {*re.findall(r"\w+\.(?:approx|full)[\w.]*", kernel.asm["ptx"]), *singles}
    return Usage(kernel.name, found["REG"], found["STACK"] + found["LOCAL"], inexact)


def compiled(variant: catalogue.Variant, dtype: torch.dtype, capability: int) -> list[Usage]:
    """A trial launches all of a variant's kernels. Here each launch stops after compiling."""
    target, kernels, run = GPUTarget("cuda", capability, 32), {}, triton.JITFunction.run
    driver = {"get_current_device": lambda: capability, "get_current_stream": int, "get_current_target": lambda: target}
    triton.runtime.driver.set_active(SimpleNamespace(**driver))

    def compile_only(self: Any, *arguments: Any, warmup: bool, **options: Any) -> None:
        kernel = run(self, *arguments, warmup=True, **options)
        kernels[kernel.hash] = kernel

    triton.JITFunction.run = compile_only
    try:
        trials.difference(variant.task, torch.device("cpu"), dtype, *variant.arguments)
    finally:
        triton.JITFunction.run = run
    return [usage(kernel) for kernel in kernels.values()]


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--targets", type=int, nargs="+", default=[80, 90], help="compute capabilities")
    arguments.add_argument("--only", default="", help="the variants whose label matches this regular expression")
    options = arguments.parse_args()
    variants = [own for own in catalogue.everything() if re.search(options.only, own.label)]
    columns, faults = list(itertools.product([torch.float32, torch.float64], options.targets)), []
    print(f"Triton {triton.__version__}. The registers of each kernel, and after + any bytes that it spills.")
    print(f"{'':<44}" + "".join(f"{f'{str(dtype)[6:]}, sm_{target}':<24}" for dtype, target in columns))
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        rows = [[pool.submit(compiled, variant, *column) for column in columns] for variant in variants]
        for variant, row in zip(variants, rows, strict=True):
            cells = [
                " ".join(f"{own.registers}{f'+{own.spilled}' * bool(own.spilled)}" for own in each.result())
                for each in row
            ]
            print(f"{variant.label:<44}" + "".join(f"{cell:<24}" for cell in cells), flush=True)
            for (dtype, target), each in zip(columns, row, strict=True):
                for own in each.result():
                    where = f"{variant.label}: {own.name} in {dtype} for sm_{target}"
                    faults += [f"{where} spills"] * (own.spilled > MOST_SPILLED.get(variant.label.split(", ")[-1], 0))
                    faults += [f"{where} has {own.inexact}"] * (bool(own.inexact) and dtype == torch.float64)
    sys.exit("\n".join(faults) or 0)
