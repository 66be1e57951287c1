import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.operators import neighbors
from gpytorch_nsgp.operators.blocks import BlockCovariance, inverse_factor_rows
from gpytorch_nsgp.operators.graph import Graph, Sites
from gpytorch_nsgp.operators.sparse import SparseRows
from tests.helpers import close, points, random_kernel


def triangle(n, size=3):
    x = points(n)
    columns = Graph.of(Sites.of(x), x, size).blocks
    entries = points(n, size + 1, 1) / size
    entries[:, -1] += 1
    return entries, columns


def dense(entries, columns, width):
    return entries.new_zeros(len(columns), width + 1).scatter_add(1, columns.long() % (width + 1), entries)[:, :width]


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("n", [12, 2500])  # The larger is shared among threads.
def test_products_and_solves(n, transposed, backend):
    (entries, columns), vectors = triangle(n, 10), points(n, 21, 2)
    matrix, sparse = dense(entries, columns, n), SparseRows(entries, columns, n)
    assert not matrix.triu(1).any()
    matrix = matrix.T if transposed else matrix
    close(sparse.multiply(vectors, transposed), matrix @ vectors)
    close(matrix @ sparse.solve(vectors, transposed), vectors)


def test_gram_and_variances(backend):
    entries, columns = points(40, 4), neighbors.nearest(points(40), points(9, 2, 1), 4)
    close(SparseRows(entries, columns, 9).gram(), dense(entries, columns, 9).T @ dense(entries, columns, 9))
    entries, columns = triangle(40)
    close(SparseRows(entries, columns, 40).variances(), dense(entries, columns, 40).inverse().square().sum(1), 1e-6)


@pytest.mark.parametrize("check", [gradcheck, gradgradcheck])
def test_derivatives(check, backend):
    entries, columns = triangle(7)
    anchors = neighbors.nearest(points(7), points(5, 2, 1), 4)

    def results(entries, vectors):
        sparse = SparseRows(entries, columns, 7)
        applied = [own(vectors, transposed) for own in (sparse.multiply, sparse.solve) for transposed in (False, True)]
        return *applied, SparseRows(entries, anchors, 5).gram()

    assert check(results, (entries.requires_grad_(), points(7, 2, 3).requires_grad_()))


@pytest.mark.parametrize("check", [gradcheck, gradgradcheck])
def test_derivatives_of_the_rows_of_the_factor(check, backend):
    x = points(19)
    kernel = random_kernel(x, correlation=nsgp.RationalQuadratic(1.3, learnable=True))
    features, blocks = kernel.features(x).detach(), nsgp.vecchia_blocks(x, 4)
    formula = kernel.formula(features)

    def rows(features, noise, shape):
        return inverse_factor_rows(blocks, BlockCovariance.of(formula.with_parameters(shape)), features, noise)

    inputs = features, 0.1 + x[:, 0], formula.parameters[0].detach().clone()
    assert check(rows, [own.requires_grad_() for own in inputs], fast_mode=True)


def test_spread_points_begin_the_max_min_order():
    x = points(500, 3)
    assert neighbors.spread_points(x, 40).equal(nsgp.max_min_order(x)[:40])
    assert sorted(neighbors.spread_points(x[:5], 40).tolist()) == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("n", [12, 2500])
def test_the_spread_through_a_factor(n, backend):
    (entries, columns), root = triangle(n, 10), points(70, 70, 2)
    loadings, anchors = points(n, 5, 3), neighbors.nearest(points(n), points(70, 2, 4), 5)
    expected = dense(entries, columns, n).inverse() @ dense(loadings, anchors, 70) @ root
    close(SparseRows(entries, columns, n).spread(SparseRows(loadings, anchors, 70), root), expected.square().sum(1))


@pytest.mark.parametrize("x", [points(300, 3), torch.cartesian_prod(*[torch.arange(15.0)] * 2).repeat(2, 1)])
def test_a_few_points_are_searched_without_compiling_to_the_same_result(x, monkeypatch):
    def results():
        distances = (x[:50, None] + 0.25 - x[neighbors.nearest(x[:50] + 0.25, x, 7)]).norm(dim=2)
        return [neighbors.spread_points(x, 280), *neighbors.partition(x, 40), distances]

    with monkeypatch.context() as patch:
        patch.setattr(neighbors, "on_cpu", None)
        plain = results()
    monkeypatch.setattr(neighbors, "_are_few", lambda _: False)
    assert all(found.equal(expected) for found, expected in zip(plain, results(), strict=True))
    blocks = neighbors.vecchia_blocks(x, 12)
    monkeypatch.setattr(neighbors, "on_cpu", neighbors.plain)
    assert neighbors.vecchia_blocks(x, 12).equal(blocks)


@pytest.mark.parametrize("geometry", ["euclidean", "sphere"])
def test_a_sample_gives_the_metric_of_many_points(geometry, monkeypatch):
    x = 40 * points(3000)
    kernel = random_kernel(x, geometry=geometry)
    whole = kernel.positions(x)
    monkeypatch.setattr("gpytorch_nsgp.kernels.nonstationary._MOST_AVERAGED", 1000)
    assert (kernel.positions(x) - whole).norm() < 0.03 * whole.norm()
