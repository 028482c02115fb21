"""Bytewax sources and sinks for files and Kafka, in batches."""

from ocp_stream._errors import StreamError
from ocp_stream.connectors._files.sink import FileSink
from ocp_stream.connectors._kafka.options import KafkaOptions
from ocp_stream.connectors._kafka.sink import KafkaSink
from ocp_stream.connectors._source import RecordSource
from ocp_stream.records._fields import Layout

__all__ = ["FileSink", "KafkaOptions", "KafkaSink", "Layout", "RecordSource", "StreamError"]
