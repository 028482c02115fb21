"""The Bytewax operators."""

from ocp_stream.operators._calibrate import CalibrateOut, calibrate, calibrate_batches

__all__ = ["CalibrateOut", "calibrate", "calibrate_batches"]
