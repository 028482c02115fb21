"""Compare the methods on your own series."""

from ocp_stream.evaluation._compare import Evaluation, evaluate

__all__ = ["Evaluation", "evaluate"]
