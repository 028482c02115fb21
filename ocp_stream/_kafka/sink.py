"""Kafka output in which a failed delivery stops the dataflow."""

import operator
from collections.abc import Iterator
from itertools import islice
from typing import Any

from ocp_stream._kafka.client import ClientError, Outgoing, Producer
from ocp_stream._kafka.options import Address, KafkaOptions
from ocp_stream.records._batch import CHUNK_RECORDS
from ocp_stream.records._encode import json_messages, records_in
from ocp_stream.records._fields import Layout
from ocp_stream.records._message_keys import MessageKey, has_message_keys
from ocp_stream.records._outputs import Records


class MessageEncoder:
    """If the `kind` of its records is given, their Avro schema is registered at once."""

    def __init__(
        self, topic: str, options: KafkaOptions, avro: bool, kind: type | None, layout: Layout
    ) -> None:
        self._topic = topic
        self._encode: Any = json_messages
        self._bytes_of: Any = operator.attrgetter("raw")
        if avro:
            framed = options._framed  # This says so if the extra is missing.
            from ocp_stream._kafka.registry.outputs import AvroEncoder

            self._encode = AvroEncoder(framed, topic, options.timeout, layout)
            self._bytes_of = self._encode.key
            if kind:
                self._encode.register(kind, False, False, False)  # More fields make a new version.

    def __call__(self, key: str, value: Any) -> Iterator[Outgoing]:
        """The messages for one item of a stream."""
        records = iter(records_in(value))
        names = value._keys() if isinstance(value, Records) else iter([key])
        while keys := list(islice(names, CHUNK_RECORDS)):
            if has_message_keys(keys):
                keys = [self._bytes_of(own) if type(own) is MessageKey else own for own in keys]
            yield Outgoing(self._topic, keys, self._encode(islice(records, len(keys))))


class KafkaWriter:
    def __init__(
        self,
        address: Address,
        options: KafkaOptions,
        avro: bool = False,
        kind: type | None = None,
        layout: Layout | None = None,
    ) -> None:
        self._what, self._options = f"cannot write {address}", options
        client = options._module
        try:
            if {"transactional.id", "transactional_id"} & set(options._properties):
                raise ClientError("drop transactional.id; --exactly-once names its own")
            self._producer: Producer = client.Producer(address, options, None)
            # Batches are sized on connecting, but only connecting makes a topic on demand.
            limit = client.topic_setting(address, options, "max.message.bytes")
            self.limit = int(limit) if limit else None
            if self.limit:
                self._producer.close()
                self._producer = client.Producer(address, options, self.limit)
        except ClientError as error:
            raise options._failure(self._what, error) from None
        self.encode = MessageEncoder(address.topic, options, avro, kind, layout or Layout())

    def write_batch(self, items: list[tuple[str, Any]]) -> None:
        try:
            for item in items:
                for messages in self.encode(*item):
                    self._producer.send(messages)
            self._producer.flush()
        except ClientError as error:
            raise self._options._failure(self._what, error) from None

    def close(self) -> None:
        self._producer.close()
