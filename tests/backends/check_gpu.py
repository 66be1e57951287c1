"""``nsgp check-gpu`` on the simulated device, with Triton's interpreter. Its workers import this too."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[2]))

from torch.utils._python_dispatch import _disable_current_modes

from gpytorch_nsgp.cli.main import main
from tests.interpreter import watch
from tests.simulated_device import Simulation, leave, on_host


def launch(name, arguments, run):
    with _disable_current_modes():
        run(*map(on_host, arguments))


watch(setattr, launch)
Simulation.note = lambda *_: None
Simulation().__enter__()
if __name__ == "__main__":
    leave(main(["check-gpu", "--device", "simulated", *sys.argv[1:]]))
