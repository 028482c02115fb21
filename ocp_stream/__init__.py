"""Honest error bars for any stream of forecasts, and an alarm when a series goes wrong."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ocp_stream.frames import Calibrator
    from ocp_stream.learners import (
        ConformalClassifier,
        ConformalDetector,
        ConformalForecaster,
        ConformalRegressor,
    )
    from ocp_stream.methods import (
        ACI,
        KT,
        MVP,
        OSD,
        SAOCP,
        SFOGD,
        UPOCP,
        AdaptiveUP,
        AgACI,
        Bands,
        DtACI,
        PControl,
        PIControl,
        PIDControl,
        PretrainedUP,
        Trivial,
    )

__version__ = "0.3.0"
__all__ = [
    "ACI",
    "KT",
    "MVP",
    "OSD",
    "SAOCP",
    "SFOGD",
    "UPOCP",
    "AdaptiveUP",
    "AgACI",
    "Bands",
    "Calibrator",
    "ConformalClassifier",
    "ConformalDetector",
    "ConformalForecaster",
    "ConformalRegressor",
    "DtACI",
    "PControl",
    "PIControl",
    "PIDControl",
    "PretrainedUP",
    "Trivial",
]


def __getattr__(name: str) -> Any:
    # Numba takes half a second to import, which `ocp-stream --help` must not pay.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = "learners" if name.startswith("Conformal") else "methods"
    home = "frames" if name == "Calibrator" else home
    return getattr(import_module(f"{__name__}.{home}"), name)


def __dir__() -> list[str]:
    return sorted([*globals(), *__all__])
