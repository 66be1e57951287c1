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

# Or each holds only its own strip.
rank, size = torch.distributed.get_rank(), torch.distributed.get_world_size()
is_own = (x[:, 0] * size).long() == rank
with nsgp.settings.distributed():
    by_region = nsgp.fit(x[is_own], y[is_own], method="vecchia", num_basis=4, progress=False, by_region=True)
torch.testing.assert_close(by_region.predict(x[is_own]).mean, fitted.predict(x[is_own]).mean, rtol=0, atol=0.05)

if rank == 0:
    print(fitted)
torch.distributed.destroy_process_group()
