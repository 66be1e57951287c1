"""Run by test_ranks.py, as each of three ranks. The size at which data count as large is lowered."""

import functools
import sys
import warnings

import numpy as np
import pytest
import torch
import xarray as xr
from xarray.backends.netCDF4_ import NetCDF4ArrayWrapper
from xarray.backends.zarr import ZarrArrayWrapper

import gpytorch_nsgp as nsgp
from gpytorch_nsgp import planner
from gpytorch_nsgp.backends import messages
from gpytorch_nsgp.backends.kept import Kept
from gpytorch_nsgp.data.observations import Observations, Regions
from gpytorch_nsgp.io.arrays.regions import own_box
from gpytorch_nsgp.operators.groups import grouped_blocks
from gpytorch_nsgp.solvers.regional import RegionalSolver
from gpytorch_nsgp.solvers.regions import cut
from tests.estimation.test_large import simulated
from tests.helpers import close, constant_kernel, points
from tests.solvers.test_groups import LAYOUTS, divergence, require_one_order

OPTIONS = {"num_basis": 3, "num_scales": 1}


def numbered_blocks(region):
    """The values are the numbers of the points."""
    blocks = region.conditioning.batches[0].blocks
    return region.data.y[0].int()[blocks].where(blocks >= 0, -1), len(region.data.x)


def blocks_of_regions(x):
    data, kernel = Observations.of(x, torch.arange(len(x)).double()), constant_kernel(torch.eye(x.shape[1]).tolist())
    kept = Kept.dealt([data.take(rows) for rows in cut(x, 3)])
    solver = RegionalSolver(data, Regions(kept, torch.arange(9), len(x), x.shape[1], False), kernel, 30)
    blocks, sizes = zip(*solver._regions.collect(numbered_blocks), strict=True)
    return torch.cat(blocks), sizes


def one_order():
    """One rank is given as many points as two regions have, so that its levels have the same shares."""
    for layout in LAYOUTS.values():
        x, fewer = layout()[:2250], layout()[:1500]
        blocks = nsgp.on_first_rank(functools.partial(blocks_of_regions, x))[0]
        require_one_order(blocks, len(x))
        with nsgp.settings.distributed(False):
            assert 0 < divergence(x, blocks) / len(x) < 2 * divergence(fewer, grouped_blocks(fewer, 30)) / len(fewer)
    assert all(30_000 < size < 34_000 for size in nsgp.on_first_rank(lambda: blocks_of_regions(points(90_000)))[1])


def like_one_rank():
    """With a covariate and known noise, which travel with the margins."""
    (x, y), covariate = simulated(45_000), points(45_000, 1, 5)
    y, known, new = y + 3 * covariate[:, 0], 0.002 * points(45_000, 1, 6)[:, 0], points(3000, 2, 7)
    own, is_new = (3 * x[:, 1] ** 2).long() == rank, (3 * new[:, 1] ** 2).long() == rank

    def fit(rows=slice(None), **options):
        return nsgp.fit(
            x[rows], y[rows], mean_covariates=covariate[rows], known_noise=known[rows], **OPTIONS, **options
        )

    def predict(fitted):
        return fitted.predict(new[is_new], mean_covariates=covariate[: int(is_new.sum())])

    with nsgp.settings.distributed(False):
        alone = fit()
        likelihood, mean, stddev = alone.state.log_likelihood, predict(alone).mean, predict(alone).stddev
    for fitted in fit(), fit(own, by_region=True):
        assert fitted.converged and abs(fitted.state.log_likelihood - likelihood) < 0.004 * len(x)
        assert ((predict(fitted).mean - mean) / stddev).square().mean() < 0.01
        assert (predict(fitted).stddev / stddev).log().abs().mean() < 0.03
    assert own.sum() < len(fitted.data.x) < own.sum() + 1.25 * planner.LARGE_POINTS + 4000
    assert len(fitted.data.x.unique(dim=0)) == len(fitted.data.x)
    fitted.save(f"{store}.{rank}")
    close(predict(nsgp.load(f"{store}.{rank}")).mean, predict(fitted).mean)

    shared = fit(by_region=True)  # All have the same points, and predict the same from different regions.
    assert abs(shared.state.log_likelihood - likelihood) < 0.004 * len(x) and len(shared.data.x) < 0.8 * len(x)
    shared.save(f"{store}.{rank}")
    found = nsgp.load(f"{store}.{rank}").predict(many := points(6000, 2, 8), mean_covariates=covariate[:6000]).mean
    with nsgp.settings.distributed(False):
        close(found, shared.predict(many, mean_covariates=covariate[:6000]).mean)


def with_terms():
    """Stations with levels of their own and a cycle. The other ranks are sent those terms."""
    places, times = points(60), torch.arange(600).double()
    x = torch.cat([places.repeat(600, 1), times.repeat_interleave(60)[:, None]], 1)
    y = torch.randn(60).repeat(600) + (2 * torch.pi * x[:, 2] / 50).sin() + 0.3 * torch.randn(len(x))
    with nsgp.settings.distributed(False):
        y += nsgp.sample_prior(constant_kernel(torch.tensor([9.0, 9.0, 0.1]).diag().tolist()), x, seed=0)[0]
        alone = nsgp.fit(x, y, time=2, stationary=True).state
    for by_region in False, True:
        state = nsgp.fit(x, y, time=2, stationary=True, by_region=by_region).state
        assert {"PlaceEffect_0", "Cycle_0"} <= set(state.model.terms)
        assert abs(state.log_likelihood - alone.log_likelihood) < 0.01 * len(x)


def few_points():
    x, y = simulated(300)
    fitted = nsgp.fit(x[rank::3], y[rank::3], stationary=True, by_region=True)
    with nsgp.settings.distributed(False):
        close(fitted.predict(x[:9] + 0.01).mean, nsgp.fit(x, y, stationary=True).predict(x[:9] + 0.01).mean, 1e-2)


def a_tiny_region():
    x, y = simulated(36_000)
    own = x[:, 0].argsort().tensor_split([5, 20_000])[rank]
    fitted = nsgp.fit(x[own], y[own], stationary=True, num_scales=1, by_region=True)
    assert (fitted.predict(x[own[:5]]).mean - y[own[:5]]).abs().max() < 0.4


def boxes_of_a_file():
    """Its longitudes cross zero, and a corner is masked."""
    lon, lat = np.arange(-30, 60, 0.3), np.arange(10, 55, 0.3)
    places, kernel = nsgp.grid_points([lat, lon]), constant_kernel([[0.1, 0.0], [0.0, 0.1]])
    with nsgp.settings.distributed(False):
        truth = nsgp.sample_prior(kernel, places, seed=0).view(len(lat), -1).numpy()
    values = truth + 0.1 * np.random.default_rng(0).normal(size=truth.shape)
    values[:20, :30] = np.nan
    coords = {"lat": ("lat", lat, {"units": "degrees_north"}), "lon": ("lon", lon % 360, {"units": "degrees_east"})}
    grid, counts = xr.Dataset({"t": (("lat", "lon"), values)}, coords), []
    for wrapper in ZarrArrayWrapper, NetCDF4ArrayWrapper:
        wrapper.__getitem__ = lambda own, key, read=wrapper.__getitem__: (
            counts.append((found := read(own, key)).size) or found
        )
    if not rank:
        grid.to_netcdf(f"{store}.nc")
        grid.to_zarr(f"{store}.zarr", consolidated=False)
    torch.distributed.barrier()
    for ending, geometry in ("nc", "euclidean"), ("zarr", "sphere"):
        counts.clear()
        fitted = nsgp.fit(nsgp.read_data(f"{store}.{ending}"), geometry=geometry, by_region=True, **OPTIONS)
        assert 0.3 < sum(counts) / values.size < 0.4
        box = own_box(grid, "t").t
        assert sum(messages.gather(box.size)) == values.size
        mean = fitted.predict(box[::3, ::3] if rank else box[::2]).mean  # One has enough that they could be shared.
        with nsgp.settings.distributed(False):
            alone = nsgp.fit(grid, geometry=geometry, **OPTIONS).predict(mean).mean
        expected = xr.DataArray(truth, grid.t.coords).where(grid.t.notnull()).sel(lon=mean.lon, lat=mean.lat)
        assert ((mean - expected) ** 2).mean() < 1.05 * ((alone - expected) ** 2).mean()


def refusals():
    x, y = points(90, seed=rank), points(90, 1, rank)[:, 0]
    with pytest.raises(ValueError, match="by_region cannot take transform='log'"):
        nsgp.fit(x, y, transform="log", by_region=True)
    with pytest.raises(ValueError if rank == 1 else nsgp.RankError, match="several realizations"):
        nsgp.fit(x, y.expand(2, -1) if rank == 1 else y, by_region=True)
    with pytest.raises(ValueError if rank == 2 else nsgp.RankError, match="90"):
        nsgp.fit(x, y[: 90 - rank // 2], by_region=True)
    with pytest.raises(nsgp.RankError, match="Some ranks were given the same points"):
        nsgp.fit(points(90, seed=rank // 2), y, by_region=True)
    with pytest.raises(nsgp.RankError, match="differs from rank 0 in y"):
        nsgp.fit(points(90), y, by_region=True)
    with pytest.raises(nsgp.RankError, match="differs from rank 0 in x"):
        nsgp.fit(points(90, 2 + rank // 2, rank), y, by_region=True)


store, rank = sys.argv[1], int(sys.argv[2])
torch.set_num_threads(1)
torch.manual_seed(0)
warnings.simplefilter("error", nsgp.ConvergenceWarning)
planner.LARGE_POINTS = 17_000
torch.distributed.init_process_group("gloo", f"file://{store}", world_size=3, rank=rank)
with nsgp.settings.distributed():
    for scenario in sys.argv[3:]:
        globals()[scenario]()
torch.distributed.destroy_process_group()
print("agreed")
