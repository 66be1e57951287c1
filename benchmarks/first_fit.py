"""The first fit of 300 points on a fresh install, which compiles the loops, and the first of a later process."""

import os
import subprocess
import sys
import tempfile

from common import parser, report, start

PROGRAM = """
import time
began = time.perf_counter()
import torch
from gpytorch_nsgp import fit
imported = time.perf_counter()
torch.manual_seed({seed})
x = torch.rand(300, 2, device="{device}").double()
fit(x, (9 * x[:, 0] ** 2).sin() * x[:, 1] + 0.1 * torch.randn_like(x[:, 0]))
print(imported - began, time.perf_counter() - imported)
"""

options = start(parser(__doc__))
with tempfile.TemporaryDirectory() as cache:
    for name, most in ("on a fresh install", 8), ("in a later process", 2):
        command, environment = [sys.executable, "-c", PROGRAM.format_map(vars(options))], {"NUMBA_CACHE_DIR": cache}
        output = subprocess.run(command, env=os.environ | environment, stdout=subprocess.PIPE, check=True).stdout
        importing, fitting = map(float, output.split())
        report(f"seconds {name}, after {importing:.1f} s to import", fitting, most=most)
