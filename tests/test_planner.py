"""The method follows the size of the task, unless the user has named one."""

import functools

import pytest

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.posterior import posterior
from tests.helpers import noisy_draws, points, trending_kernel


class Chosen(Exception):
    pass


@functools.cache
def fitted(method="auto"):
    x = points(100)
    return nsgp.fit(x, noisy_draws(trending_kernel(), x, 1)[0], method=method, num_basis=4)


@pytest.fixture
def method_of(monkeypatch):
    """The method that a call would take, without its work."""

    def find(call):
        for name in "exact", "vecchia":

            def stop(*_, name=name, **__):
                raise Chosen(name)

            monkeypatch.setattr(posterior, f"{name}_plan", stop)
        with pytest.raises(Chosen) as caught:
            call()
        monkeypatch.undo()
        return str(caught.value)

    return find


def test_many_joint_draws(method_of):
    model, grid = fitted(), points(4000, 2, 1)
    assert method_of(lambda: model.sample(grid, 50)) == "vecchia"
    assert method_of(lambda: model.sample(grid[:500], 50)) == "exact"
    assert method_of(lambda: model.sample(grid, 1)) == "exact"
    assert method_of(lambda: model.predict(points(200_000))) == "exact"
    assert method_of(lambda: model.sample(grid, 50, method="exact")) == "exact"


def test_other_data(method_of, tmp_path):
    x, new = points(30_000), points(10, 2, 1)
    large = fitted().condition_on(x, x.sum(1))
    large.save(tmp_path / "model")
    for model in large, nsgp.load(tmp_path / "model"):
        assert model.method == method_of(functools.partial(model.predict, new)) == "vecchia"
    small = large.condition_on(x[:2900], x[:2900].sum(1))
    assert small.method == method_of(lambda: small.predict(new)) == "exact"
    assert method_of(lambda: small.predict(points(100_000))) == "vecchia"
    assert large.predict(new, average=False).mean.allclose(new.sum(1), atol=0.02)
    assert fitted().log_likelihood(x, x.sum(1), average=False).isfinite()


@pytest.mark.parametrize("method", ["exact", "vecchia"])
def test_a_named_method_stays(method, method_of):
    model, x = fitted(method), points(5000)
    assert method_of(lambda: model.sample(x, 50)) == method_of(lambda: model.predict(x[:5])) == method
    given = model.condition_on(x, x.sum(1))
    assert given.method == method_of(lambda: given.predict(x[:5])) == method
