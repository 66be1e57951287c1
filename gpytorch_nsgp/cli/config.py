"""TOML configs: the options of ``nsgp fit``, or the settings of a simulation study."""

import argparse
import inspect
import tomllib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from ..choices import suggest
from ..studies import chebyshev, convergence, student_t
from ..support.arguments import check_choice
from .arguments import parse, parsers

STUDIES: dict[str, Callable[..., None]] = {
    "chebyshev": chebyshev.run,
    "convergence": convergence.run,
    "student_t": student_t.run,
}


def read_config(arguments: argparse.Namespace) -> dict[str, Any]:
    """The config's keys, with the command line's overrides applied and its paths resolved."""
    path = Path(arguments.config)
    try:
        config = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise ValueError(f"{path} is not valid TOML in UTF-8: {error}.") from None
    quick = config.pop("quick", None)
    if arguments.quick and not isinstance(quick, dict):
        raise ValueError(f"{path} has no [quick] table.")
    config = {key.replace("-", "_"): value for key, value in (config | (quick if arguments.quick else {})).items()}
    for key in "data", "out":
        if getattr(arguments, key) is not None:
            config[key] = getattr(arguments, key)
        elif key in config:
            several = key == "data" and isinstance(config[key], list)
            paths = [str(path.parent / str(entry)) for entry in (config[key] if several else [config[key]])]
            config[key] = paths if several else paths[0]
    return config


def _check_keys(config: dict[str, Any], known: Iterable[str], required: Iterable[str]) -> None:
    known = list(known)
    for key in config:
        if key not in known:
            raise ValueError(f"The config has an unknown key {key!r}. {suggest(key, known)}")
    for key in required:
        if key not in config:
            raise ValueError(f"The config lacks the key {key!r}.")


def study_of(config: dict[str, Any]) -> tuple[Callable[..., None], dict[str, Any]]:
    check_choice(config["study"], "study", STUDIES)
    study = STUDIES[config["study"]]
    parameters = inspect.signature(study).parameters
    _check_keys(config, ["study", *parameters], ["out"])
    settings = {
        key: tuple(value) if isinstance(value, list) else value
        for key, value in config.items()
        if key not in ("study", "out")
    }
    for key, value in settings.items():
        default = parameters[key].default
        if type(value) is not type(default) or (isinstance(value, tuple) and {*map(type, value)} != {type(default[0])}):
            raise ValueError(
                f"The config's {key} must be like {list(default) if isinstance(default, tuple) else default!r}."
            )
        for name in value if isinstance(value, tuple) and isinstance(value[0], str) else []:
            check_choice(name, key, default)
    return study, settings


def fit_arguments(config: dict[str, Any], arguments: argparse.Namespace) -> argparse.Namespace:
    """The config as a command line, so that it gets the same checks."""
    keys = [flag[2:].replace("-", "_") for flag in parsers()["fit"].flags if flag != "--help"]
    _check_keys(config, ["data", *keys], ["data", "out"])
    files = config.pop("data")
    if arguments.device is not None:
        config["device"] = arguments.device
    words = [
        "fit",
        *([files] if isinstance(files, str) else files),
        *["--overwrite"] * arguments.overwrite,
        *["--quiet"] * arguments.quiet,
    ]
    for key, value in config.items():
        flag = "--" + key.replace("_", "-")
        if isinstance(value, dict):
            words += [flag, *(f"{name}={entry}" for name, entry in value.items())]
        elif isinstance(value, list):
            words += [flag, *map(str, value)]
        elif value is False and f"no_{key}" in keys:
            words.append(f"--no-{flag[2:]}")
        elif value is not False:
            words.append(flag if value is True else f"{flag}={value}")
    return parse(words)
