"""Intervals for forecasts in data frames."""

from ocp_stream.frames._calibrator import Calibrator

__all__ = ["Calibrator"]
