"""The main job, on a device and on the CPU: a fit of real terrain, a prediction, and its eigensurfaces."""

import contextlib
import functools
import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.autograd import DeviceType
from torch.profiler import ProfilerActivity, profile

from ... import settings
from ...api import fit, load
from ...eigen.eigensurfaces import eigensurfaces
from ...eigen.grids import grid_points
from ...results.fitted import FittedGP
from ...support.extras import import_extra
from .worker import Check, Result

T = TypeVar("T")

_HELD_OUT, _NUM_SURFACES = 0.1, 16
# Two fits may stop a step apart. The same model differs only by rounding, and by the tolerance of an iteration.
_FIT_TOLERANCE, _PREDICTION_TOLERANCE, _EIGENVALUE_TOLERANCE = 0.05, 1e-4, 0.01


class _Terrain(NamedTuple):
    cells: Tensor
    heights: Tensor
    is_held_out: Tensor


@functools.cache
def _terrain(num_cells: int) -> _Terrain:
    """A corner of the Jacksboro fault in Matplotlib's sample data, or all of it."""
    heights = import_extra("matplotlib.cbook", "plot").get_sample_data("jacksboro_fault_dem.npz")["elevation"]
    rows, columns = (round(side * math.sqrt(num_cells / heights.size)) for side in heights.shape)
    heights = torch.tensor(heights[:rows, :columns], dtype=torch.float64)
    cells = grid_points([torch.arange(side, dtype=torch.float64) for side in heights.shape])
    is_held_out = torch.rand(len(cells), generator=torch.Generator().manual_seed(0)) < _HELD_OUT
    return _Terrain(cells, heights.flatten(), is_held_out)


def _fit(terrain: _Terrain, device: torch.device | str) -> FittedGP:
    cells, heights, is_held_out = terrain
    return fit(cells[~is_held_out], heights[~is_held_out], device=device, progress=False)


def _predict(terrain: _Terrain, fitted: FittedGP) -> Tensor:
    """The means and the standard deviations. The parameters count as known, since each device draws others."""
    prediction = fitted.predict(terrain.cells[terrain.is_held_out], noise=True, average=False)
    return torch.stack([prediction.mean, prediction.stddev]).cpu()


def _decompose(terrain: _Terrain, fitted: FittedGP) -> Tensor:
    return eigensurfaces(fitted.covariance, terrain.cells, _NUM_SURFACES).eigenvalues.cpu()


class Job(NamedTuple):
    """The CPU goes first, and leaves its results in ``folder``.

    The later phases on the device start from the CPU's model, so that each is checked by itself.
    """

    device: torch.device
    has_kernels: bool
    num_cells: int
    folder: Path

    def checks(self) -> Iterator[Check]:
        yield Check("terrain on the CPU", self._on_cpu)
        yield Check(f"terrain on {self.device}: fit", self._fit)
        yield Check(f"terrain on {self.device}: prediction", self._prediction)
        yield Check(f"terrain on {self.device}: {_NUM_SURFACES} eigensurfaces", self._eigensurfaces)

    def _on_cpu(self) -> Result:
        terrain = _terrain(self.num_cells)
        fitted, to_fit = _timed(lambda: _fit(terrain, "cpu"))
        moments, to_predict = _timed(lambda: _predict(terrain, fitted))
        eigenvalues, to_decompose = _timed(lambda: _decompose(terrain, fitted))
        fitted.save(self.folder / "model")
        torch.save({"moments": moments, "eigenvalues": eigenvalues}, self.folder / "results")
        error = float((moments[0] - terrain.heights[terrain.is_held_out]).square().mean().sqrt())
        return Result.of(
            fitted.converged and error < float(terrain.heights.std()),
            f"{len(terrain.cells):,} cells, RMSE {error:.3g} m. With any compiling, the fit takes {to_fit:.1f} s, "
            f"the prediction {to_predict:.1f} s and the eigensurfaces {to_decompose:.1f} s",
        )

    def _fit(self) -> Result:
        terrain = _terrain(self.num_cells)
        fitted, times = self._profiled(lambda: _fit(terrain, self.device))
        fitted.save(self.folder / "device's model")
        difference = self._from_cpus(_predict(terrain, load(self.folder / "device's model", "cpu")))
        text = f"{times}. Its predictions differ by {difference:.0e} standard deviations"
        return Result.of(
            fitted.converged and difference <= _FIT_TOLERANCE, text if fitted.converged else f"{text}. Unconverged"
        )

    def _prediction(self) -> Result:
        terrain, fitted = _terrain(self.num_cells), load(self.folder / "model", self.device)
        moments, times = self._profiled(lambda: _predict(terrain, fitted))
        difference = self._from_cpus(moments)
        return Result.of(
            difference <= _PREDICTION_TOLERANCE, f"{times}. It differs by {difference:.0e} standard deviations"
        )

    def _eigensurfaces(self) -> Result:
        terrain, fitted = _terrain(self.num_cells), load(self.folder / "model", self.device)
        eigenvalues, times = self._profiled(lambda: _decompose(terrain, fitted))
        difference = float((eigenvalues / torch.load(self.folder / "results")["eigenvalues"] - 1).abs().max())
        return Result.of(difference <= _EIGENVALUE_TOLERANCE, f"{times}. The eigenvalues differ by {difference:.0e}")

    def _from_cpus(self, moments: Tensor) -> float:
        """In root mean square."""
        expected = torch.load(self.folder / "results")["moments"]
        return float(((moments - expected) / expected[1]).square().mean().sqrt())

    def _profiled(self, phase: Callable[[], T]) -> tuple[T, str]:
        """The device's time is that in which any of its kernels ran or, without CUDA, any of PyTorch's operations."""
        is_cuda, first_run = self.device.type == "cuda", ""
        with settings.triton_backend(self.has_kernels), _threads(1 if self.device.type == "cpu" else None):
            if is_cuda:
                first_run = f" ({_timed(phase)[1]:.1f} s with compiling)"
            with profile(activities=[ProfilerActivity.CUDA if is_cuda else ProfilerActivity.CPU]) as profiler:
                result, seconds = _timed(phase)
        events = profiler.profiler.kineto_results.events()  # The profiler's own tables would take minutes.
        kind = DeviceType.CUDA if is_cuda else DeviceType.CPU
        busy = _covered([(event.start_ns(), event.end_ns()) for event in events if event.device_type() == kind]) / 1e9
        shares = (
            f"{busy:.1f} s on the device, {seconds - busy:.1f} s on the host" if busy else "the profiler saw nothing"
        )
        return result, f"{seconds:.1f} s{first_run}: {shares}"


def _timed(phase: Callable[[], T]) -> tuple[T, float]:
    """Each phase ends by reading its result, which waits for the device."""
    began = time.perf_counter()
    return phase(), time.perf_counter() - began


def _covered(intervals: list[tuple[int, int]]) -> int:
    """The length of their union."""
    total = reached = 0
    for start, stop in sorted(intervals):
        total, reached = total + max(0, stop - max(start, reached)), max(stop, reached)
    return total


@contextlib.contextmanager
def _threads(count: int | None) -> Iterator[None]:
    """Where the device is the CPU itself, one thread makes it round otherwise than in its first run."""
    before = torch.get_num_threads()
    torch.set_num_threads(count or before)
    try:
        yield
    finally:
        torch.set_num_threads(before)
