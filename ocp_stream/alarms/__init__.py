"""The detectors behind the alarms, each usable alone with River's drift-detector interface."""

from ocp_stream.alarms._error_growth import ErrorGrowthDetector
from ocp_stream.alarms._overcoverage import OvercoverageDetector
from ocp_stream.alarms._stale import StaleDetector
from ocp_stream.alarms._undercoverage import UndercoverageDetector

__all__ = [
    "ErrorGrowthDetector",
    "OvercoverageDetector",
    "StaleDetector",
    "UndercoverageDetector",
]
