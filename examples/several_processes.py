"""One Vecchia fit shared among processes: torchrun --standalone --nproc-per-node 2 examples/several_processes.py"""

import torch

import gpytorch_nsgp as nsgp

torch.distributed.init_process_group("gloo")

# Every rank holds the same data and makes the same call.
torch.manual_seed(0)
x = torch.rand(1200, 2, dtype=torch.float64)
y = torch.sin(20 * x[:, 0] ** 2 + 3 * x[:, 1]) + 0.1 * torch.randn(len(x))
with nsgp.settings.distributed():
    fitted = nsgp.fit(x, y, method="vecchia", num_basis=4, progress=False)

if torch.distributed.get_rank() == 0:
    print(fitted)
torch.distributed.destroy_process_group()
