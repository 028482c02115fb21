"""The Bytewax operators."""

from ocp_stream._optional import require_bytewax

require_bytewax(__name__)

from ocp_stream.operators._calibrate import CalibrateOut, calibrate, calibrate_batches  # noqa: E402

__all__ = ["CalibrateOut", "calibrate", "calibrate_batches"]
