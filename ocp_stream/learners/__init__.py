"""River wrappers. The metrics for intervals and sets are in `ocp_stream.learners.metrics`."""

from typing import TYPE_CHECKING, Any

from ocp_stream.learners._classifier import ConformalClassifier
from ocp_stream.learners._detector import ConformalDetector
from ocp_stream.learners._regressor import ConformalRegressor

if TYPE_CHECKING:
    from ocp_stream.learners._forecaster import ConformalForecaster

__all__ = ["ConformalClassifier", "ConformalDetector", "ConformalForecaster", "ConformalRegressor"]


def __getattr__(name: str) -> Any:
    # river.time_series takes seconds to import, so only those who use it wait for it.
    if name != "ConformalForecaster":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from ocp_stream.learners._forecaster import ConformalForecaster

    return ConformalForecaster
