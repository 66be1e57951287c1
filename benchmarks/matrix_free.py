"""Matrix-free products beside PyKeOps."""

import torch
from common import once, own_process, parser, peak_gigabytes, report, start, varying_kernel
from gpytorch.kernels import PeriodicKernel
from torch import Tensor


def keops_product(features: Tensor, columns: Tensor) -> Tensor:
    from pykeops.torch import LazyTensor

    a, b = LazyTensor(features[:, None].contiguous()), LazyTensor(features[None].contiguous())
    dx, dy, xx, xy, yy = a[0] - b[0], a[1] - b[1], *((a[k] + b[k]) / 2 for k in (2, 3, 4))
    determinant = xx * yy - xy * xy
    z = (3 * (yy * dx * dx - 2 * xy * dx * dy + xx * dy * dy) / determinant).sqrt()
    return (a[5] * b[5] * determinant.rsqrt() * (1 + z) * (-z).exp()) @ columns


def time_keops(features: Tensor, columns: Tensor) -> tuple[float, Tensor]:
    keops_product(features[:200], columns[:200])
    return once(lambda: keops_product(features, columns))


if __name__ == "__main__":
    device = start(parser(__doc__)).device
    torch.set_grad_enabled(False)
    x, columns = torch.rand(50_000, 2, device=device), torch.randn(50_000, 16, device=device)
    kernel = varying_kernel(x)
    kernel(x[:200]) @ columns[:200]
    ours, product = once(lambda: kernel(x) @ columns)
    print(f"Product, n = 50,000, 16 columns: {ours:.1f} s")
    composed = kernel * PeriodicKernel().to(device)
    print(f"The same times a periodic kernel: {once(lambda: composed(x) @ columns)[0]:.1f} s")
    report("peak memory, GB", peak_gigabytes(), most=1)

    with own_process() as peer:
        theirs, reference = peer.submit(time_keops, kernel.features(x).cpu(), columns.cpu()).result()
    print(f"PyKeOps on the CPU: {theirs:.1f} s, differing by {(product.cpu() - reference).abs().max():.1e}")
    report("speed-up over PyKeOps", theirs / ours, least=1)
