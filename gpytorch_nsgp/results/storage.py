"""The model file: a zip of NumPy arrays and one JSON header. Nothing in it is ever executed."""

import contextlib
import dataclasses
import hashlib
import io
import json
import lzma
import os
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from tokenize import TokenError
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..checks.diagnostics import Diagnostics, Statistic
from ..checks.outliers import Heap, Outliers
from ..data.columns import COLUMNS
from ..data.covariates import Encoding
from ..data.observations import Observations, Variable
from ..fields.embedding import Embedding
from ..fields.mixture import MixtureField
from ..kernels import correlations
from ..kernels.layout import Fields
from ..likelihoods.families import Family
from ..likelihoods.transforms import BoxCox
from ..migrations.files import has_digest, upgraded
from ..model.model import Model
from ..model.options import Options
from ..model.variational import VariationalModel
from ..posterior.ep import EPSites
from ..posterior.estimate import Draws, Estimate, LocalEstimates, Variational
from ..posterior.posterior import Posterior
from ..priors.base import Normal
from ..priors.components import Penalty
from ..priors.levels import Anchor
from ..solvers.leave_one_out import LeaveOneOut
from ..support.files import replacing
from ..terms.first import blank_model, blank_trend
from ..terms.local_linear import LocalLinearMean
from ..terms.shared_mean import SharedMean
from ..terms.trend import Trend

FORMAT, VERSION = "gpytorch-nsgp", 12

_CORRELATIONS = {
    kind.__name__: kind
    for kind in (
        correlations.Matern,
        correlations.PoweredExponential,
        correlations.RationalQuadratic,
        correlations.SquaredExponential,
    )
}
_PLAIN_FIELDS = "transform", "log_likelihood", "dispersion", "degrees_of_freedom", "problem", "evaluations", "seconds"
_OF_EP_SITES = "y", "known_noise", "noise_factors"
_DIAGNOSTICS = {
    "leave_one_out": LeaveOneOut,
    "region_coverage": Statistic,
    "region_squares": Statistic,
    "region_excess": Statistic,
    "outliers": Outliers,
    "heap": Heap,
}

# A changed byte can name any method of compression, or spoil the Python literal that describes an array.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
    TokenError,
    SyntaxError,
    ValueError,
    EOFError,
    OSError,
    RuntimeError,
)


class ModelFileError(ValueError):
    """A file is not a model that this release can read."""


@contextlib.contextmanager
def damage_is_reported() -> Iterator[None]:
    """While a model is built from a file's contents."""
    try:
        yield
    except (ModelFileError, torch.OutOfMemoryError):
        raise
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RuntimeError) as error:
        raise ModelFileError(f"The model file is damaged: its contents do not fit together ({error!r}).") from error


def assign(module: nn.Module, tensors: dict[str, Tensor]) -> None:
    missing, unexpected = module.load_state_dict(tensors, strict=False)
    if missing or unexpected:
        raise ModelFileError(
            f"The stored parameters do not match the model, for example in {min(missing + unexpected)}."
        )


def tensors_of(data: Observations) -> dict[str, Tensor]:
    return {
        field.name: array
        for field in dataclasses.fields(data)
        if isinstance(array := getattr(data, field.name), Tensor)
    }


@dataclass
class Record:
    """The contents of a model file. Array names have the form ``section/name``."""

    header: dict[str, Any]
    arrays: dict[str, np.ndarray]

    def add(self, section: str, tensors: dict[str, Any]) -> None:
        for name, values in tensors.items():
            self.arrays[f"{section}/{name}"] = values.detach().cpu().numpy() if isinstance(values, Tensor) else values

    def section(self, section: str) -> dict[str, np.ndarray]:
        prefix = f"{section}/"
        return {name.removeprefix(prefix): array for name, array in self.arrays.items() if name.startswith(prefix)}

    def tensors(self, section: str, device: torch.device | str) -> dict[str, Tensor]:
        return {name: torch.as_tensor(array, device=device) for name, array in self.section(section).items()}

    @classmethod
    def of(cls, data: Observations, options: Options, method: str, state: Estimate) -> "Record":
        model = state.model
        header = {
            "format": FORMAT, "version": VERSION, "method": method, "options": describe(options),
            "size": model.basis_size, "nugget": model.nugget, "prior": _describe_prior(model),
            "state": {name: getattr(state, name) for name in _PLAIN_FIELDS}, "diagnostics": state.diagnostics._asdict(),
            "labels": data.labels, "is_vector": data.is_vector, "encoding": data.encoding,
            "variables": data.variables,
            "has_other_data": False, "column_names": None, "rate_ceiling": None,
        }  # fmt: skip
        record = cls(header, {})
        record.add("data", tensors_of(data))
        record.add("model", model.state_dict())
        record.add("variational", {} if state.variational is None else state.variational.model.state_dict())
        record.add("local", {} if state.local is None else state.local._asdict())
        record.add("draws", {} if state.draws is None else state.draws._asdict())
        record.add("journal", {str(k): entry for k, entry in enumerate(state.journal)})
        if state.ep_sites is not None:
            ep_sites = state.ep_sites.for_other(data, model)
            header["ep_sites"] = {
                "df": ep_sites.family.df,
                "dispersion": ep_sites.family.dispersion,
                "log_ratio": ep_sites.log_ratio,
                "kurtosis": ep_sites.data.kurtosis,
                "relative_information": ep_sites.data.relative_information,
            }
            for section, sites in ("ep_sites", ep_sites.data), ("widened", ep_sites.widened):
                tensors = {} if sites is None else tensors_of(sites)
                record.add(section, {name: tensor for name, tensor in tensors.items() if name in _OF_EP_SITES})
        for shared in model.of_kind(SharedMean):
            inner = cls.of(shared.sites, shared.posterior.options, "auto", shared.posterior.estimate)
            header["mean_field"] = inner.header | {"num_realizations": shared.num_realizations}
            record.add("mean_field", inner.arrays | {"counts": shared.counts})
        return record

    def restore(
        self, device: torch.device | str, correlation: correlations.Correlation | None, field_kernel: Any
    ) -> tuple[Observations, Options, Estimate]:
        header, stored = self.header, dict(self.header["options"])
        encoding = Encoding(*header["encoding"]) if header["encoding"] else None
        layout: dict[str, Any] = {"labels": header["labels"], "is_vector": header["is_vector"], "encoding": encoding}
        layout |= self.tensors("data", device) | {"variables": tuple(Variable(*each) for each in header["variables"])}
        data = Observations(**layout)
        name, arguments = stored["correlation"]
        if arguments is None and correlation is None:
            raise ModelFileError(
                f"The model has its own correlation: pass one, as in load(path, correlation={name}())."
            )
        if stored["field_kernel"] is not None and field_kernel is None:
            raise ModelFileError(
                f"The model's fields have their own {stored['field_kernel']}: pass one as field_kernel."
            )
        stored["correlation"] = correlation if arguments is None else _CORRELATIONS[name](*arguments)
        stored["field_kernel"] = stored["field_kernel"] and field_kernel
        stored["periods"] = dict(stored["periods"])
        options = Options(**stored)

        model, variational = self._restore_model(data, options), None
        if "mean_field" in header:
            inner = Record(header["mean_field"], self.section("mean_field"))
            sites, of_sites, estimate = inner.restore(device, correlation, field_kernel)
            counts = torch.as_tensor(inner.arrays["counts"], device=device)
            shared = SharedMean(Posterior(estimate, sites, of_sites), counts, inner.header["num_realizations"])
            model.set_terms([shared, *model.terms.values()])
        if tensors := self.tensors("variational", device):
            trained = VariationalModel(model, data, options, tensors["variational_strategy.inducing_points"])
            assign(trained, tensors)
            variational = Variational.of(trained, model, options.likelihood)
        plain, found = dict(header["state"]), dict(header["diagnostics"])
        plain["transform"] = plain["transform"] and BoxCox(*plain["transform"])
        found |= {name: found[name] and kind(*found[name]) for name, kind in _DIAGNOSTICS.items()}
        local, draws = self.tensors("local", device), self.tensors("draws", device)
        state = Estimate(
            model,
            variational=variational,
            ep_sites=self._restore_ep_sites(data, options, plain["transform"]),
            draws=Draws(**draws) if draws else None,
            diagnostics=Diagnostics(**found),
            local=LocalEstimates(**local) if local else None,
            journal=tuple(self.tensors("journal", device).values()),
            **plain,
        )
        return data, options, state

    def _restore_ep_sites(self, data: Observations, options: Options, transform: BoxCox | None) -> EPSites | None:
        if "ep_sites" not in self.header:
            return None
        stored, observed = self.header["ep_sites"], data.by_value()
        columns: dict[str, Any] = dict.fromkeys(COLUMNS) | self.tensors("ep_sites", data.x.device)
        sites = dataclasses.replace(
            observed, **columns, kurtosis=stored["kurtosis"], relative_information=stored["relative_information"]
        )
        family = Family(options.likelihood, transform, stored["df"], stored["dispersion"])
        wider: dict[str, Any] = dict(self.tensors("widened", data.x.device))
        widened = dataclasses.replace(sites, **wider) if wider else None
        return EPSites(family, observed, sites, 0.0, stored["log_ratio"], widened=widened)

    def _restore_model(self, data: Observations, options: Options) -> Model:
        data, tensors, layout = data.without_blank_rows(), self.tensors("model", data.x.device), options.layout
        x = data.x
        if options.mean == "local_linear":
            mean: Trend = LocalLinearMean(x, x[:, 0], bandwidth=1.0, geometry=options.geometry)
            mean.cells = tensors["mean_module.cells"]
        else:
            mean = blank_trend(data.take(data.observed_rows[:2]), options, "mean_field" in self.header)
        if (centers := tensors.get("covar_module.anisotropy.centers")) is not None:
            embedding = Embedding(x, options.vary_along, options.periods)
            mixtures = [
                MixtureField(k, centers, 1.0, options.vary_along, embedding).to(x) for k in (layout.num_alphas, 1)
            ]
            fields = Fields(mixtures[0], mixtures[1] if options.vary_variance else layout.fields(x, None).log_variance)
        else:
            # Only the shapes matter: knots and inducing points are among the stored tensors.
            size = self.header["size"]
            distinct = torch.linspace(0, 1, max(2, *(size or [0]))).to(x)[:, None].expand(-1, x.shape[1])
            fields = layout.fields(distinct / 2 * min(options.periods.values(), default=1), size)
        model = blank_model(data, options, mean, self.header["prior"]["variance"]).with_fields(fields)
        model.nugget = self.header["nugget"]
        assign(model, tensors)
        _restore_prior(model, self.header["prior"])
        return model

    def write(self, path: str | os.PathLike[str]) -> None:
        header = np.frombuffer(
            json.dumps(self.header | {"digest": _digest(self.header, self.arrays)}).encode(), np.uint8
        )
        with replacing(path) as partial, partial.open("wb") as file:
            np.savez(file, allow_pickle=False, header=header, **self.arrays)

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "Record":
        foreign = ModelFileError(f"{path} is not a gpytorch-nsgp model file.")
        with open(path, "rb") as file:
            if not b"PK\x03\x04".startswith(file.read(4)):
                raise foreign
            try:
                with zipfile.ZipFile(file) as archive:
                    if "header.npy" not in archive.namelist():
                        raise foreign
                    arrays = {
                        name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name)), allow_pickle=False)
                        for name in archive.namelist()
                    }
                header = json.loads(arrays.pop("header").tobytes())
            except ModelFileError:
                raise
            except _DAMAGE as error:
                raise ModelFileError(f"{path} is truncated or damaged ({error}): restore it from a copy.") from None
        if not isinstance(header, dict) or header.get("format") != FORMAT or not isinstance(header.get("version"), int):
            raise foreign
        if header["version"] > VERSION:
            raise ModelFileError(
                f"{path} has format version {header['version']}, and this release reads up to {VERSION}: "
                "upgrade gpytorch-nsgp."
            )
        if has_digest(header) and header.pop("digest", None) != _digest(header, arrays):
            raise ModelFileError(f"{path} is damaged: its header or its arrays have changed. Restore it from a copy.")
        try:
            return cls(upgraded(header, arrays), arrays)
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            raise ModelFileError(f"{path} is damaged: its header is incomplete ({error!r}).") from error


def _digest(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> str:
    """The archive checks each array's bytes, but not its own list of them, and a model can lack many and still run."""
    shapes = sorted((name, np.shape(array)) for name, array in arrays.items())
    return hashlib.sha256(json.dumps([header, shapes]).encode()).hexdigest()


def _describe_prior(model: Model) -> dict[str, Any]:
    """As far as it does not follow from the options."""
    prior = model.covar_module.prior
    stored = {
        name: getattr(prior, name)
        for name in ("variance", "spreads", "log_crowding", "penalties", "anchor", "covers_levels")
    }
    components = {component.name: [component.amplitude, component.length_scale] for component in prior.components}
    return stored | {"components": components, "mean": model.mean_module.prior}


def _restore_prior(model: Model, stored: dict[str, Any]) -> None:
    prior = model.covar_module.prior
    prior.log_crowding, prior.covers_levels = stored["log_crowding"], stored["covers_levels"]
    prior.spreads = stored["spreads"] or prior.spreads
    prior.penalties = {name: Penalty(*weights) for name, weights in stored["penalties"].items()}
    prior.anchor = stored["anchor"] and Anchor(*stored["anchor"])
    prior.components = [component for component in prior.components if component.name in stored["components"]]
    for component in prior.components:
        component.amplitude, component.length_scale = stored["components"][component.name]
    if stored["mean"] is not None:
        model.mean_module.prior = Normal(*stored["mean"])


def describe(options: Options) -> dict[str, Any]:
    """The options as JSON. A user's own classes are only named, since their code is not stored."""
    stored = {field.name: getattr(options, field.name) for field in dataclasses.fields(options)}
    correlation, name = options.correlation, type(options.correlation).__name__
    stored["correlation"] = [name, correlation.arguments if _CORRELATIONS.get(name) is type(correlation) else None]
    stored["field_kernel"] = None if options.field_kernel is None else type(options.field_kernel).__name__
    stored["periods"] = sorted(options.periods.items())
    return json.loads(json.dumps(stored, default=lambda number: number.item()))
