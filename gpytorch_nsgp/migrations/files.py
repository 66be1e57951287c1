"""The headers of older model files, in today's format."""

import math
from typing import Any

import numpy as np

Header = dict[str, Any]

_DIAGNOSTICS = "shared_share", "transform_gain", "stationary_score", "leave_one_out", "region_coverage"
# What formats 1 to 4 kept under "state", with the value that its absence stands for.
_OLD_STATE: Header = dict.fromkeys(_DIAGNOSTICS) | {
    "reference": None, "stage": None, "scales": {}, "weights": {}, "shrinkage": {}, "dispersion": 1.0,
    "transform": None, "has_other_data": False, "column_names": None,
}  # fmt: skip


def upgraded(header: Header, arrays: dict[str, np.ndarray]) -> Header:
    """Its ``version`` stays, to tell where it came from."""
    version = header["version"]
    if version < 3:  # These have constant noise above a floor, and no draws: they predict from the estimates alone.
        header["options"]["vary_noise"], header["nugget"] = False, 0.0
    if version < 4:
        header["options"] |= {"transform": None, "num_scales": 1, "num_patterns": 0}
        header["encoding"] = None
    if version < 5:
        _split_state(header, arrays)
    if version < 6:
        header["diagnostics"]["region_squares"] = None
        _keep_ceiling(header["prior"])
    if version < 7:
        header["diagnostics"]["region_excess"] = None
        if "labelled" in header:
            header["labelled"]["weighs_cells"] = True
            header["labelled"]["layout"] |= {"system": None, "source_dims": {}}
    if version < 8:
        header["diagnostics"] |= {"outliers": None, "heap": None}
        if header["options"]["likelihood"] != "gaussian":  # That was what "auto" chose.
            header["options"]["method"] = "variational"
    if version < 9:
        header["prior"]["log_crowding"] = [0.0] * header["options"]["num_dims"]
        header["rate_ceiling"] = 1e6  # which no log rate reaches
        if "labelled" in header:
            header["labelled"]["stops_at_bounds"] = True
    if version < 10:
        _in_the_fields_words(header, arrays)
        _keep_leading_ceiling(header["prior"])
    if version < 11:
        del header["diagnostics"]["shared_share"]
    if version < 12:
        header["options"] |= {"cycles": None, "time": None, "nugget": True}
        header["variables"] = []
        header.get("labelled", {})["variables"] = []
    # A checkpoint cannot be asked to agree in options that it lacked, or whose default was another.
    header["unknown_options"] = ["vary_noise", "correlation"] * (version < 3) + ["num_scales", "num_patterns"] * (
        version < 4
    )
    header["unknown_options"] += ["cycles", "time"] * (version < 12)
    if "mean_field" in header:
        inner = {
            name.removeprefix("mean_field/"): array for name, array in arrays.items() if name.startswith("mean_field/")
        }
        upgraded(header["mean_field"], inner)
    return header


def has_digest(header: Header) -> bool:
    return "digest" in header or header["version"] >= 7


def _in_the_fields_words(header: Header, arrays: dict[str, np.ndarray]) -> None:
    prior = header["prior"]
    prior["components"], prior["covers_levels"] = prior.pop("patterns"), prior.pop("is_whole")
    if not prior["covers_levels"]:
        prior["variance"] = float(np.nanvar(arrays["data/y"]))
    if sites := header.pop("stand_ins", None):
        header["ep_sites"] = sites | {"dispersion": sites.pop("lumpiness"), "relative_information": sites.pop("worth")}
    for name in [name for name in arrays if name.startswith("stand_ins/")]:
        arrays[name.replace("stand_ins/", "ep_sites/")] = arrays.pop(name)


def _keep_leading_ceiling(prior: Header) -> None:
    """Format 10 has none for the further scales."""
    if anchor := prior["anchor"]:
        anchor[3] = anchor[3][0]


def _keep_ceiling(prior: Header) -> None:
    """Format 6 divides the ceiling's height above the data's log variance by the number of realizations."""
    if anchor := prior["anchor"]:
        floor, (log_variances, count) = math.log(prior["variance"]), anchor[3:]
        anchor[3] = [floor + count * (variance - floor) for variance in log_variances]


def _split_state(header: Header, arrays: dict[str, np.ndarray]) -> None:
    """Format 5 keeps the priors and the diagnostics apart from the rest of the estimate."""
    state = header["state"] = _OLD_STATE | header["state"]
    del state["stage"]
    header["has_other_data"], header["column_names"] = state.pop("has_other_data"), state.pop("column_names")
    header["diagnostics"] = {name: state.pop(name) for name in _DIAGNOSTICS}
    reference, weights, shrinkage = state.pop("reference"), state.pop("weights"), state.pop("shrinkage")
    variance, spreads, levels = reference or (1.0, None, None)
    header["prior"] = {
        "variance": variance,
        "spreads": spreads,
        "penalties": {name: [weight, shrinkage.get(name, 0.0)] for name, weight in weights.items()},
        "anchor": levels and _anchor(levels, header, arrays),
        "is_whole": reference is not None,
        "patterns": state.pop("scales"),
        "mean": None,
    }


def _anchor(levels: list[float], header: Header, arrays: dict[str, np.ndarray]) -> list[Any]:
    """From one list: the free α's, log σ², the noise, all shapes, each further scale's numbers, df and the mean."""
    options = header["options"]
    num_alphas = options["num_dims"] if options["diagonal"] else options["num_dims"] * (options["num_dims"] + 1) // 2
    num_further = sum(name.startswith("model/scales.") and name.endswith(".level") for name in arrays)
    stop = len(levels) - (options["process"] == "student_t") - len(arrays["model/mean_module.coefficients"])
    width, first_shape = num_alphas + 3, num_alphas + 2  # A further scale has its levels and two loadings.
    first_scale = stop - num_further * width
    shapes = levels[first_shape : first_shape + (first_scale - first_shape) // (1 + num_further)]
    log_variances = [levels[start + num_alphas] for start in [0, *range(first_scale, stop, width)]]
    num_realizations = len(header["labels"] or arrays["data/y"])
    return [levels[:num_alphas], shapes, levels[num_alphas + 1] - levels[num_alphas], log_variances, num_realizations]
