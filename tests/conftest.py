import os

import gpytorch
import hypothesis
import matplotlib
import pytest
import torch

import gpytorch_nsgp as nsgp

if "PYTEST_XDIST_WORKER" in os.environ:  # The workers already fill the cores.
    torch.set_num_threads(1)
os.environ["OMP_WAIT_POLICY"] = "passive"  # for the subprocesses of tests, whose idle threads would spin
if not torch.cuda.is_available():  # Triton reads this when it is imported.
    os.environ["TRITON_INTERPRET"] = "1"
matplotlib.use("Agg")
hypothesis.settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _seeded_float32_default():
    """Tests run under PyTorch's own default dtype, as a user's program does, unless they change it."""
    torch.manual_seed(0)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture(autouse=True)
def _gpytorch_defaults():
    """Importing BoTorch changes these for the whole process."""
    settings = gpytorch.settings
    settings.max_cholesky_size._set_value(800)  # A block would count as the user's choice.
    with settings.fast_computations(True, True, True), settings.max_eager_kernel_size(512):
        yield


@pytest.fixture
def double():
    torch.set_default_dtype(torch.float64)


@pytest.fixture(params=["cpu", "portable"])
def backend(request):
    with nsgp.settings.portable_backend(request.param == "portable"):
        yield request.param
