import gpytorch
import numpy as np
import pytest
import torch
from scipy.interpolate import BSpline, NdBSpline

import gpytorch_nsgp as nsgp
from tests.helpers import close, points

pytestmark = pytest.mark.usefixtures("double")


def clamped(knots, degree):
    return np.r_[[knots[0]] * degree, knots, [knots[-1]] * degree]


@pytest.mark.parametrize(
    ("knots", "degree"),
    [*(([0, 0.2, 0.5, 1], d) for d in range(6)), ([0, 0.3, 0.3, 0.3, 0.7, 1], 3), ([0, 0.5, 0.5, 1], 1)],
)
def test_basis_equals_scipys_and_is_constant_outside(knots, degree):
    x = np.r_[np.linspace(-0.5, 1.5, 201), knots]
    close(
        nsgp.BSplineBasis(knots, degree)(torch.tensor(x)),
        BSpline.design_matrix(x.clip(0, 1), clamped(knots, degree), degree).toarray(),
        1e-12,
    )


def test_cyclic_basis_equals_scipys_periodic_spline():
    knots, coefficients, x = np.array([0, 1, 2.5, 3, 5, 6.0]), np.arange(5.0) ** 2, np.linspace(-7, 14, 300)
    reference = BSpline(
        np.r_[knots[-4:-1] - 6, knots, knots[1:4] + 6], np.r_[coefficients, coefficients[:3]], 3, extrapolate="periodic"
    )
    close(nsgp.BSplineBasis(knots, cyclic=True)(torch.tensor(x)) @ torch.tensor(coefficients), reference(x))


def test_knot_placement():
    values = np.linspace(0, 1, 101) ** 2
    close(nsgp.BSplineBasis.from_data(values, 5).knots, [0, 0.25, 1])
    close(nsgp.BSplineBasis.from_data(values, 5, placement="even").knots, [0, 0.5, 1])


def test_a_grid_and_the_same_points_shuffled_equal_the_design():
    x = nsgp.grid_points([torch.linspace(0, 1, size) for size in (7, 9, 40)])
    field = nsgp.SplineField.from_data(x, 18, [4, 5, 3], periods={2: 0.7})
    field.coefficients.data.normal_()
    for own in x, x[torch.randperm(len(x))]:
        design, cotangent = field.design(own), points(len(x), 18)
        close(field(own), design @ field.coefficients.T)
        close(torch.autograd.grad(field(own), field.coefficients, cotangent)[0], cotangent.T @ design)
    blocks, weights = x[:240].view(8, 30, 3), points(8 * 5, 30).view(8, 5, 30)
    used, weighted = field.weighted_design(blocks, weights)
    close(weighted.new_zeros(8, 5, 60).index_add(2, used, weighted), weights @ field.design(blocks))


def test_tensor_product_and_its_slope_equal_scipys(backend):
    a, b, x = [0, 0.4, 1], [0, 0.2, 0.2, 0.9, 1], points(5000, 3)
    field = nsgp.SplineField(2, [nsgp.BSplineBasis(a, 3), nsgp.BSplineBasis(b, 2)], columns=[2, 0])
    field.coefficients.data.normal_()
    reference = NdBSpline(
        (clamped(a, 3), clamped(b, 2)), field.coefficients.detach().T.reshape(5, 6, 2).numpy(), (3, 2)
    )
    close(field(x), reference(x[:, [2, 0]]))
    close(torch.autograd.grad(field(x)[:, 0].sum(), field.coefficients)[0][0], field.design(x).sum(0))
    slope = torch.autograd.grad(field(x.requires_grad_())[:, 0].sum(), x)[0]
    close(slope[:, 2], reference(x.detach()[:, [2, 0]], nu=(1, 0))[:, 0])


def test_cyclic_field_in_both_back_ends(backend):
    field, x = nsgp.SplineField.from_data(points(50), 1, 5, periods={1: 1.0}), 4 * points(99) - 2
    field.coefficients.data.normal_()
    close(field(x + torch.tensor([0, 3])), field.design(x) @ field.coefficients.T)


def test_difference_penalty_is_a_gpytorch_prior():
    field = nsgp.SplineField.from_data(points(30), 2, [4, 5])
    field.set_prior(nsgp.DifferencePenalty(field, [2.0, 3.0], order=2)).coefficients.data.normal_()
    grid = field.coefficients.detach().view(2, 4, 5).numpy()
    squares = sum((np.diff(grid, 2, axis) ** 2).sum((1, 2)) for axis in (1, 2))
    ((_, module, prior, value, _),) = nsgp.NonstationaryKernel(1, field).named_priors()
    close(prior.log_prob(value(module)), -0.5 * squares @ [2, 3])


def test_gp_field_has_the_covariance_of_its_kernel():
    z, kernel = points(12, 3), gpytorch.kernels.RBFKernel()
    field = nsgp.GPField(2, z, kernel)
    loadings = field.design(z)[:, 1:]
    close(loadings @ loadings.T, kernel(z).to_dense(), 1e-5)
    field.coefficients.data.normal_()
    close(field(z), field.design(z) @ field.coefficients.T)
    close(field.coefficients_prior.log_prob(field.coefficients), -field.coefficients[:, 1:].square().sum() / 2)
    assert torch.autograd.grad(field(points(5, 3, 1)).sum(), kernel.raw_lengthscale)[0].abs() > 0


@pytest.mark.parametrize("knots", [[1, 0], [0], [0, 0, 1], [0, np.nan], [0, *[0.5] * 5, 1]])
def test_bad_knots(knots):
    with pytest.raises(ValueError, match="knots"):
        nsgp.BSplineBasis(knots)


@pytest.mark.parametrize("end", [0, -1])
def test_a_field_levels_off_without_a_kink_unless_it_was_stored_with_one(end):
    field = nsgp.SplineField.from_data(points(50, 1), 1)
    field.coefficients.data = points(1, 5)
    knots, outward = field.bases[0].knots, 1 if end else -1
    x = (knots[end] + outward * torch.tensor([-1e-8, 1e-8, 0.05, 0.5, 5], dtype=torch.float64))[:, None]
    values = field(x.requires_grad_())
    inside, outside, slowing, far, _ = torch.autograd.grad(values.sum(), x)[0][:, 0]
    close(outside, inside, 1e-5)
    assert inside.abs() > 0.1 and slowing != 0 and far == 0 and values[3] == values[4]
    close(field(x.detach()), values)  # The compiled loop serves points without a gradient.

    field.load_state_dict({name: own for name, own in field.state_dict().items() if "margin" not in name})
    for inputs in x, x.detach():
        close(field(inputs)[1:, 0], field.coefficients[0, end].expand(4))
