"""The Bytewax sink of a topic."""

from typing import Any

from bytewax.outputs import StatelessSinkPartition

from ocp_stream._bytewax.awaited import AwaitedSink
from ocp_stream._kafka.options import Address, KafkaOptions
from ocp_stream._kafka.sink import KafkaWriter
from ocp_stream.records._fields import Layout

StatelessSinkPartition.register(KafkaWriter)


class KafkaSink(AwaitedSink):
    """Writes an output stream of `calibrate` or `calibrate_batches` to a topic, keyed by series.

    Each batch is acknowledged before the dataflow goes on. A slow broker thus holds the source
    back, and no snapshot can pass a record that is unwritten. After a crash, records can repeat;
    docs/guarantees.md says why only the command can write exactly once.

    Parameters
    ----------
    url
        `kafka://host:port/topic`.
    kafka
        How to talk to Kafka.
    format
        `"json"`, or `"avro"`, which registers its schema with the `schema_registry` of `kafka`.
    layout
        That of the source, whose `time_format` or `date_order` is needed for Avro's `time`.

    Examples
    --------
    >>> sink = KafkaSink("kafka://localhost:9092/intervals", KafkaOptions(timeout=30))
    """

    def __init__(
        self,
        url: str,
        kafka: KafkaOptions | None = None,
        format: str = "json",
        layout: Layout | None = None,
    ) -> None:
        self._layout = layout
        self._address, self._options = Address.parse(url), kafka or KafkaOptions()
        if format not in ("json", "avro"):
            raise ValueError(f"format must be json or avro, not {format!r}")
        self._avro = format == "avro"
        if self._avro and not self._options.schema_registry:
            raise ValueError("Avro needs KafkaOptions(schema_registry=URL)")

    def build(self, step_id: str, worker_index: int, worker_count: int) -> Any:
        return KafkaWriter(self._address, self._options, self._avro, layout=self._layout)
