"""Where a topic is, and how to talk to its brokers."""

import dataclasses
import functools
import importlib
import os
import re
from datetime import datetime
from typing import Any, NamedTuple

from ocp_stream._checks import check_positive
from ocp_stream._errors import StreamError
from ocp_stream._kafka.properties import read_properties
from ocp_stream._kafka.registry import settings as registry
from ocp_stream._time import is_moment, parse_time

SCHEME = "kafka://"
CLIENTS = {"kafka-python": "kafka_python", "confluent": "confluent"}
CONNECT_SECONDS = 8.0
_PLACES = ("earliest", "latest", "committed")
_ADDRESS = re.compile(
    r"kafka://([\w.:,\[\]-]+)/([\w.-]{1,249})(?:\?partitions=(\d{1,6})-(\d{1,6}))?"
)
_LONGEST_TIMEOUT = 2_000_000  # Clients count milliseconds in 32 bits.


class Address(NamedTuple):
    brokers: str
    topic: str
    partitions: range = range(2**31)

    @classmethod
    def parse(cls, url: str) -> "Address":
        if "@" in url:
            raise ValueError("credentials go in a properties file (--kafka-config), not in the URL")
        if not (match := _ADDRESS.fullmatch(url)):
            raise ValueError(f"{url!r} is not of the form kafka://host:port/topic")
        brokers = ",".join(
            h if re.search(r":\d+$", h) else f"{h}:9092" for h in match[1].split(",")
        )
        if match[3] is None:
            return cls(brokers, match[2])
        return cls(brokers, match[2], range(int(match[3]), int(match[4]) + 1))

    def __str__(self) -> str:
        return f"topic {self.topic} at {self.brokers}"


@dataclasses.dataclass(frozen=True)
class KafkaOptions:
    """How to talk to Kafka.

    Parameters
    ----------
    client
        `"confluent"`, which is the default, or `"kafka-python"`.
    config
        A client properties file, for SASL and TLS; see docs/kafka.md.
    group
        The consumer group that offsets are committed to, for lag tools and `start="committed"`.
    timeout
        The seconds to wait for a broker or a schema registry that has gone away.
    accept_gaps
        Whether to go on when records were deleted or compacted away before they were read, when a
        topic was replaced by another of its name, or when it gained partitions beside those of
        `?partitions=`.
    schema_registry
        The URL of a schema registry, for Avro, Protobuf and JSON Schema in Confluent's framing.
    start
        Where to begin a topic that has no stored offsets: `"earliest"`, which is the default,
        `"latest"`, `"committed"` for the offsets of `group`, or a time, which is compared with
        the timestamps of the messages. A time without a zone is in UTC.

    Examples
    --------
    >>> KafkaOptions(client="kafka-python").group
    'ocp-stream'
    """

    client: str | None = None
    config: str | os.PathLike[str] | None = None
    group: str = "ocp-stream"
    timeout: float = 120.0
    accept_gaps: bool = False
    schema_registry: str | None = None
    start: str | datetime | None = None

    def __post_init__(self) -> None:
        if self.client is not None and self.client not in CLIENTS:
            raise ValueError(f"client must be kafka-python or confluent, not {self.client!r}")
        if not 0.01 <= check_positive("timeout", self.timeout) <= _LONGEST_TIMEOUT:
            raise ValueError(
                f"timeout must be from 0.01 to {_LONGEST_TIMEOUT:,} seconds, not {self.timeout:g}"
            )
        if not isinstance(self.config, str | os.PathLike | None):
            kind = type(self.config).__name__  # Its content could be a secret.
            raise TypeError(f"config must be the path of a properties file, not a {kind}")
        if not isinstance(self.group, str) or not self.group:
            raise ValueError(f"group must be a name, not {self.group!r}")
        if self.accept_gaps not in (True, False):
            raise ValueError(f"accept_gaps must be True or False, not {self.accept_gaps!r}")
        if self.schema_registry is not None:
            registry.check_url(self.schema_registry)
        if self.start not in (None, *_PLACES) and not is_moment(*parse_time(self.start)):
            raise ValueError(
                f"start must be {', '.join(_PLACES)} or a time such as 2025-06-01T08:00Z, "
                f"not {self.start!r}"
            )

    @property
    def _client_name(self) -> str:
        return CLIENTS[self.client or "confluent"]

    @functools.cached_property
    def _module(self) -> Any:
        self._properties  # noqa: B018 - A bad file is refused here, and not in a client's thread.
        return importlib.import_module(f"{__package__}.{self._client_name}")

    @functools.cached_property
    def _properties(self) -> dict[str, str]:
        """The file's settings for brokers, under librdkafka's names."""
        return {n: value for n, value in self._file.items() if not registry.is_for_registry(n)}

    @functools.cached_property
    def _file(self) -> dict[str, str]:
        if self.config is None:
            return {}
        return read_properties(self.config, self.group, self._client_name)

    @functools.cached_property
    def _framed(self) -> Any:
        """The format of messages that name their schema, if there is a registry."""
        if self.schema_registry is None:
            return None
        settings = registry.client_settings(self._file, self.config)
        try:
            from ocp_stream._kafka.registry.client import Client
            from ocp_stream._kafka.registry.framed import Framed
        except ImportError:
            raise StreamError(registry.MISSING_EXTRA) from None
        return Framed(Client(self.schema_registry, settings, self._failure))

    def _failure(self, what: str, cause: object) -> StreamError:
        return StreamError(f"{what}: {self._scrubbed(cause)}")

    def _scrubbed(self, cause: object) -> str:
        """A client's message in one line, with no secret in it."""
        text = " ".join(str(cause).split())
        for name, value in self._file.items():
            if re.search("password|secret|key.pem|user.info|auth.token$", name):
                for secret in filter(None, (value, value.partition(":")[2])):
                    text = text.replace(secret, "***")
        return text
