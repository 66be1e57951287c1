"""Nonstationary, nonseparable Gaussian processes for GPyTorch.

The model is that of Konzen, Shi and Wang, "Modeling Function-Valued Processes with Nonseparable
and/or Nonstationary Covariance Structure".
"""

import importlib.util
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from .public import *  # noqa: F403
else:
    # PyTorch takes seconds to import, and ``nsgp --help`` does not need it. So the first use of a name imports all.

    def __getattr__(name: str) -> Any:
        if not name.startswith("_") and importlib.util.find_spec(f"{__name__}.{name}"):
            return importlib.import_module(f".{name}", __name__)
        if name == "__all__" or not name.startswith("_"):
            _import_public_names()
        if name not in globals():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        _import_public_names()
        return list(globals())

    def _import_public_names() -> None:
        public = importlib.import_module(".public", __name__)
        globals().update({name: getattr(public, name) for name in ["__all__", *public.__all__]})
