"""Bytewax sources and sinks for files and Kafka, in batches."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ocp_stream._errors import StreamError
from ocp_stream._kafka.options import KafkaOptions
from ocp_stream._optional import require_bytewax
from ocp_stream.records._fields import Layout

if TYPE_CHECKING:
    from ocp_stream.connectors._file_sink import FileSink
    from ocp_stream.connectors._kafka_sink import KafkaSink
    from ocp_stream.connectors._source import RecordSource

__all__ = ["FileSink", "KafkaOptions", "KafkaSink", "Layout", "RecordSource", "StreamError"]
_HOMES = {"FileSink": "_file_sink", "KafkaSink": "_kafka_sink", "RecordSource": "_source"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    require_bytewax(name)  # The other names work without it.
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
