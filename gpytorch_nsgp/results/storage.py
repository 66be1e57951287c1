"""The model file: a zip of NumPy arrays and one JSON header. Nothing in it is ever executed."""

import contextlib
import dataclasses
import io
import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..estimation.diagnostics import Statistic
from ..estimation.journal import Journal
from ..estimation.mean_field import MeanField
from ..estimation.state import Draws, LocalEstimates, State
from ..fields.embedding import Embedding
from ..fields.mixture import MixtureField
from ..inference.covariates import Encoding
from ..inference.leave_one_out import LeaveOneOut
from ..inference.observations import Observations
from ..inference.transforms import BoxCox
from ..kernels import correlations
from ..model.field_priors import Scales
from ..model.gp import Fields, blank_model, make_fields
from ..model.local_linear import LocalLinearMean
from ..model.means import RegressionMean
from ..model.options import Options
from ..model.priors import Reference

FORMAT, VERSION = "gpytorch-nsgp", 4

_CORRELATIONS = {
    kind.__name__: kind
    for kind in (
        correlations.Matern,
        correlations.PoweredExponential,
        correlations.RationalQuadratic,
        correlations.SquaredExponential,
    )
}
_STATE_FIELDS = (
    "reference",
    "stage",
    "scales",
    "dispersion",
    "weights",
    "shrinkage",
    "degrees_of_freedom",
    "log_likelihood",
    "stationary_score",
    "leave_one_out",
    "evaluations",
    "seconds",
    "problem",
    "transform",
    "has_other_data",
    "transform_gain",
    "shared_share",
    "region_coverage",
    "column_names",
)
_TUPLES = {
    "reference": Reference,
    "leave_one_out": LeaveOneOut,
    "transform": BoxCox,
    "shared_share": Statistic,
    "region_coverage": Statistic,
}


class ModelFileError(ValueError):
    """A file is not a model that this release can read."""


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a path to write to, and move it onto ``path`` once complete, so that a kill leaves the old file."""
    target = Path(path)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {target}: the folder {target.parent} does not exist.")
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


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
    def of(cls, data: Observations, options: Options, method: str, state: State) -> "Record":
        header = {
            "format": FORMAT, "version": VERSION, "method": method, "options": describe(options), "size": state.size,
            "state": {name: getattr(state, name) for name in _STATE_FIELDS},
            "labels": data.labels, "is_vector": data.is_vector, "nugget": state.model.nugget, "encoding": data.encoding,
        }  # fmt: skip
        record = cls(header, {})
        record.add("data", tensors_of(data))
        record.add("model", parameters_of(state.model))
        record.add("local", {} if state.local is None else state.local._asdict())
        record.add("draws", {} if state.draws is None else state.draws._asdict())
        record.add("journal", {str(k): entry for k, entry in enumerate(state.journal.entries)})
        if (field := state.mean_field) is not None:
            inner = cls.of(field.sites, field.options, "auto", field.state)
            header["mean_field"] = inner.header | {"num_realizations": field.num_realizations}
            record.add("mean_field", inner.arrays | {"counts": field.counts})
        return record

    def restore(
        self, device: torch.device | str, correlation: correlations.Correlation | None, field_kernel: Any
    ) -> tuple[Observations, Options, State]:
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

        tensors, x = self.tensors("model", device), data.x[data.observed_rows]
        covariates = None if data.covariates is None or options.mean == "field" else data.covariates[data.observed_rows]
        mean = RegressionMean(options.mean, x, options.num_dims, options.geometry, covariates)
        if options.mean == "local_linear":
            mean = LocalLinearMean(x, x[:, 0], bandwidth=1.0, geometry=options.geometry)
            mean.cells = tensors["mean_module.cells"]
        model = blank_model(data, options, mean)
        model.nugget = header["nugget"]
        if "covar_module.anisotropy.centers" in tensors:
            centers, embedding = (
                tensors["covar_module.anisotropy.centers"],
                Embedding(x, options.vary_along, options.periods),
            )
            mixtures = [
                MixtureField(k, centers, 1.0, options.vary_along, embedding).to(x) for k in (options.num_alphas, 1)
            ]
            model = model.with_fields(
                Fields(mixtures[0], mixtures[1] if options.vary_variance else model.covar_module.log_variance)
            )
        else:
            # Only the shapes matter: knots and inducing points are among the stored tensors.
            distinct = torch.linspace(0, 1, max(2, *(header["size"] or [0]))).to(x)[:, None].expand(-1, x.shape[1])
            model = model.with_fields(
                make_fields(distinct / 2 * min(options.periods.values(), default=1), options, header["size"])
            )
        assign(model, tensors)
        state = State(model, **header["state"])
        state.scales = {name: Scales(*own) for name, own in state.scales.items()}
        for name, kind in _TUPLES.items():
            setattr(state, name, getattr(state, name) and kind(*getattr(state, name)))
        if "mean_field" in header:
            inner = Record(header["mean_field"], self.section("mean_field"))
            counts = torch.as_tensor(inner.arrays["counts"], device=device)
            parts = inner.restore(device, correlation, field_kernel)
            state.mean_field = MeanField(*parts, counts, inner.header["num_realizations"])
        if local := self.tensors("local", device):
            state.local = LocalEstimates(**local)
        if draws := self.tensors("draws", device):
            state.draws = Draws(**draws)
        state.journal = Journal(self.tensors("journal", device).values())
        return data, options, state

    def write(self, path: str | os.PathLike[str]) -> None:
        header = np.frombuffer(json.dumps(self.header).encode(), np.uint8)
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
            except (zipfile.BadZipFile, zlib.error, ValueError, EOFError, OSError, RuntimeError) as error:
                raise ModelFileError(f"{path} is truncated or damaged ({error}): restore it from a copy.") from None
        if not isinstance(header, dict) or header.get("format") != FORMAT or not isinstance(header.get("version"), int):
            raise foreign
        if header["version"] > VERSION:
            raise ModelFileError(
                f"{path} has format version {header['version']}, and this release reads up to {VERSION}: "
                "upgrade gpytorch-nsgp."
            )
        if header["version"] < 3 and isinstance(header.get("options"), dict):
            # These have constant noise above a floor, and no draws: they predict from the estimates alone.
            header["options"]["vary_noise"], header["nugget"] = False, 0.0
        if header["version"] < 4 and isinstance(header.get("options"), dict):
            header["options"] |= {"transform": None, "num_scales": 1, "num_patterns": 0}
            header["encoding"] = None
        return cls(header, arrays)


def describe(options: Options) -> dict[str, Any]:
    """The options as JSON. A user's own classes are only named, since their code is not stored."""
    stored = {field.name: getattr(options, field.name) for field in dataclasses.fields(options)}
    correlation, name = options.correlation, type(options.correlation).__name__
    stored["correlation"] = [name, correlation.arguments if _CORRELATIONS.get(name) is type(correlation) else None]
    stored["field_kernel"] = None if options.field_kernel is None else type(options.field_kernel).__name__
    stored["periods"] = sorted(options.periods.items())
    return json.loads(json.dumps(stored, default=lambda number: number.item()))
