"""Where a topic is, and how to talk to its brokers."""

import dataclasses
import functools
import importlib
import importlib.util
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

from ocp_stream._checks import check_positive
from ocp_stream._errors import StreamError

SCHEME = "kafka://"
CLIENTS = {"kafka-python": "kafka_python", "confluent": "confluent", "confluent-kafka": "confluent"}
CONNECT_SECONDS = 8.0
_ADDRESS = re.compile(
    r"kafka://([\w.:,\[\]-]+)/([\w.-]{1,249})(?:\?partitions=(\d{1,6})-(\d{1,6}))?"
)
_JAAS = re.compile(r"""\b(username|password)\s*=\s*(["'])(.*?)(?<!\\)\2""")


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
        `"kafka-python"` or `"confluent"`. By default confluent-kafka, if it is installed.
    config
        A client properties file, for SASL and TLS; see docs/kafka.md.
    group
        The consumer group that offsets are committed to, for lag tools. They are never read back.
    timeout
        The seconds to wait for a broker that has gone away.
    accept_gaps
        Whether to go on when records were deleted before they were read.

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

    def __post_init__(self) -> None:
        if self.client is not None and self.client not in CLIENTS:
            raise ValueError(f"client must be kafka-python or confluent, not {self.client!r}")
        check_positive("timeout", self.timeout)

    @functools.cached_property
    def _module(self) -> Any:
        installed = importlib.util.find_spec("confluent_kafka") is not None
        name = CLIENTS[self.client or ("confluent" if installed else "kafka-python")]
        if name == "confluent" and not installed:
            raise StreamError(
                "confluent-kafka is not installed: run pip install '.[confluent]' in the "
                "ocp-stream checkout, or use the kafka-python client"
            )
        return importlib.import_module(f"{__package__}.{name}")

    @functools.cached_property
    def _properties(self) -> dict[str, str]:
        """The file's settings, under librdkafka's names."""
        if self.config is None:
            return {}
        try:
            text = Path(self.config).read_text("utf-8-sig", errors="replace")
        except OSError as error:
            raise StreamError(f"cannot read {self.config}: {error.strerror}") from None
        return _from_java(_parse_properties(text, self.config), self.config)

    def _failure(self, what: str, cause: object) -> StreamError:
        return StreamError(f"{what}: {self._scrubbed(cause)}")

    def _scrubbed(self, cause: object) -> str:
        """A client's message in one line, with no secret in it."""
        text = " ".join(str(cause).split())
        for name, value in self._properties.items():
            if value and re.search("password|secret|key.pem", name):
                text = text.replace(value, "***")
        return text


def _parse_properties(text: str, path: object) -> dict[str, str]:
    properties, joined = {}, ""
    for number, line in enumerate(text.splitlines(), 1):
        line, joined = joined + line.strip(), ""
        if not line or line.startswith(("#", "!")):
            continue
        if line.endswith("\\"):
            joined = line[:-1]
        elif match := re.fullmatch(r"([a-z][\w]*(?:\.\w+)*)\s*[=:]\s*(.*)", line):
            properties[match[1]] = match[2]
        else:
            # The line itself could be a secret.
            raise StreamError(f"{path}, line {number}: expected name=value")
    return properties


def _from_java(properties: dict[str, str], path: object) -> dict[str, str]:
    properties.pop("bootstrap.servers", None)
    for name, _, value in _JAAS.findall(properties.pop("sasl.jaas.config", "")):
        properties[f"sasl.{name}"] = value
    if "sasl.mechanisms" in properties:
        properties["sasl.mechanism"] = properties.pop("sasl.mechanisms")
    if properties.pop("ssl.truststore.type", "").upper() == "PEM":
        properties["ssl.ca.location"] = properties.pop("ssl.truststore.location", "")
    if "ssl.truststore.location" in properties:
        raise StreamError(
            f"{path}: Java key stores cannot be read; give ssl.ca.location a PEM file"
        )
    if properties.get("ssl.endpoint.identification.algorithm") == "":
        properties["ssl.endpoint.identification.algorithm"] = "none"
    return properties
