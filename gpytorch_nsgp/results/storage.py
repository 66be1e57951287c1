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

from ..estimation.diagnostics import Diagnostics, Statistic
from ..estimation.ep import EPSites
from ..estimation.estimate import Estimate, LocalEstimates
from ..estimation.mean_field import MeanField
from ..estimation.outliers import Heap, Outliers
from ..estimation.predictive import Draws
from ..fields.embedding import Embedding
from ..fields.mixture import MixtureField
from ..inference.columns import COLUMNS
from ..inference.covariates import Encoding
from ..inference.families import Family
from ..inference.leave_one_out import LeaveOneOut
from ..inference.observations import Observations
from ..inference.transforms import BoxCox
from ..kernels import correlations
from ..kernels.layout import Fields
from ..model.gp import Model
from ..model.local_linear import LocalLinearMean
from ..model.means import RegressionMean
from ..model.options import Options
from ..priors.factors import Normal
from ..priors.levels import Anchor, Penalty
from ..support.files import replacing
from .migrations import upgraded

FORMAT, VERSION = "gpytorch-nsgp", 9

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
    "shared_share": Statistic,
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


def parameters_of(module: nn.Module) -> dict[str, Tensor]:
    """The state of a module, without its penalties, which follow from the scales or weights."""
    return {name: tensor for name, tensor in module.state_dict().items() if "coefficients_prior" not in name}


def assign(module: nn.Module, tensors: dict[str, Tensor]) -> None:
    missing, unexpected = module.load_state_dict(tensors, strict=False)
    if mismatch := [name for name in missing + unexpected if "coefficients_prior" not in name]:
        raise ModelFileError(f"The stored parameters do not match the model, for example in {min(mismatch)}.")


def tensors_of(data: Observations) -> dict[str, Tensor]:
    return {
        field.name: own for field in dataclasses.fields(data) if isinstance(own := getattr(data, field.name), Tensor)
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
            "has_other_data": False, "column_names": None, "rate_ceiling": None,
        }  # fmt: skip
        record = cls(header, {})
        record.add("data", tensors_of(data))
        record.add("model", parameters_of(model))
        record.add("local", {} if state.local is None else state.local._asdict())
        record.add("draws", {} if state.draws is None else state.draws._asdict())
        record.add("journal", {str(k): entry for k, entry in enumerate(state.journal)})
        if state.ep_sites is not None:
            ep_sites = state.ep_sites.for_other(data, model)
            header["stand_ins"] = {
                "df": ep_sites.family.df,
                "lumpiness": ep_sites.family.dispersion,
                "log_ratio": ep_sites.log_ratio,
                "kurtosis": ep_sites.data.kurtosis,
                "worth": ep_sites.data.relative_information,
            }
            for section, part in ("stand_ins", ep_sites.data), ("widened", ep_sites.widened):
                tensors = {} if part is None else tensors_of(part)
                record.add(section, {name: tensor for name, tensor in tensors.items() if name in _OF_EP_SITES})
        if (field := state.mean_field) is not None:
            inner = cls.of(
                field.sites, field.options, "auto", Estimate(field.model, draws=field.draws, problem=field.problem)
            )
            header["mean_field"] = inner.header | {"num_realizations": field.num_realizations}
            record.add("mean_field", inner.arrays | {"counts": field.counts})
        return record

    def restore(
        self, device: torch.device | str, correlation: correlations.Correlation | None, field_kernel: Any
    ) -> tuple[Observations, Options, Estimate]:
        header, stored = self.header, dict(self.header["options"])
        encoding = Encoding(*header["encoding"]) if header["encoding"] else None
        layout: dict[str, Any] = {"labels": header["labels"], "is_vector": header["is_vector"], "encoding": encoding}
        layout |= self.tensors("data", device)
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

        mean_field = None
        if "mean_field" in header:
            inner = Record(header["mean_field"], self.section("mean_field"))
            sites, own_options, own = inner.restore(device, correlation, field_kernel)
            counts = torch.as_tensor(inner.arrays["counts"], device=device)
            mean_field = MeanField(
                sites, own_options, own.model, own.draws, own.problem, counts, inner.header["num_realizations"]
            )
        plain, found = dict(header["state"]), dict(header["diagnostics"])
        plain["transform"] = plain["transform"] and BoxCox(*plain["transform"])
        found |= {name: found[name] and kind(*found[name]) for name, kind in _DIAGNOSTICS.items()}
        local, draws = self.tensors("local", device), self.tensors("draws", device)
        state = Estimate(
            self._restore_model(data, options),
            mean_field=mean_field,
            ep_sites=self._restore_ep_sites(data, options, plain["transform"]),
            draws=Draws(**draws) if draws else None,
            diagnostics=Diagnostics(**found),
            local=LocalEstimates(**local) if local else None,
            journal=tuple(self.tensors("journal", device).values()),
            **plain,
        )
        return data, options, state

    def _restore_ep_sites(self, data: Observations, options: Options, transform: BoxCox | None) -> EPSites | None:
        if "stand_ins" not in self.header:
            return None
        stored, observed = self.header["stand_ins"], data.by_value()
        columns: dict[str, Any] = dict.fromkeys(COLUMNS) | self.tensors("stand_ins", data.x.device)
        own = dataclasses.replace(
            observed, **columns, kurtosis=stored["kurtosis"], relative_information=stored["worth"]
        )
        family = Family(options.likelihood, transform, stored["df"], stored["lumpiness"])
        wider: dict[str, Any] = dict(self.tensors("widened", data.x.device))
        widened = dataclasses.replace(own, **wider) if wider else None
        return EPSites(family, observed, own, 0.0, stored["log_ratio"], widened=widened)

    def _restore_model(self, data: Observations, options: Options) -> Model:
        data, tensors, layout = data.take(data.observed_rows), self.tensors("model", data.x.device), options.layout
        x, covariates = data.x, None if options.mean == "field" else data.covariates
        mean = RegressionMean(options.mean, x, options.num_dims, options.geometry, covariates)
        if options.mean == "local_linear":
            mean = LocalLinearMean(x, x[:, 0], bandwidth=1.0, geometry=options.geometry)
            mean.cells = tensors["mean_module.cells"]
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
        model = Model(data, options, mean, 1.0).with_fields(fields)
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
        if ("digest" in header or header["version"] >= 7) and header.pop("digest", None) != _digest(header, arrays):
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
        for name in ("variance", "spreads", "log_crowding", "penalties", "anchor", "is_whole")
    }
    components = {component.name: [component.amplitude, component.length_scale] for component in prior.components}
    return stored | {"patterns": components, "mean": model.mean_module.prior}


def _restore_prior(model: Model, stored: dict[str, Any]) -> None:
    prior = model.covar_module.prior
    prior.variance, prior.log_crowding, prior.is_whole = stored["variance"], stored["log_crowding"], stored["is_whole"]
    prior.spreads = stored["spreads"] or prior.spreads
    prior.penalties = {name: Penalty(*own) for name, own in stored["penalties"].items()}
    prior.anchor = stored["anchor"] and Anchor(*stored["anchor"])
    prior.components = [component for component in prior.components if component.name in stored["patterns"]]
    for component in prior.components:
        component.amplitude, component.length_scale = stored["patterns"][component.name]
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
