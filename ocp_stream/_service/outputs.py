"""The outputs of a run: what they are, whether they clash with anything, and their writers."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ocp_stream._errors import StreamError
from ocp_stream._files.parquet_sink import ParquetOutput
from ocp_stream._files.sink import FileOutput, FileWriter, Place
from ocp_stream._kafka.markers import markers_address
from ocp_stream._kafka.options import SCHEME, Address
from ocp_stream._kafka.publisher import Target
from ocp_stream._kafka.sink import KafkaWriter
from ocp_stream._reading.reader import Inputs
from ocp_stream._service.alertmanager import Alertmanager, is_web_address
from ocp_stream.methods._spec import IntervalSpec
from ocp_stream.records import _outputs
from ocp_stream.records._encode import format_of

STREAMS: dict[str, Any] = {
    "intervals": _outputs.IntervalRecord,
    "alarms": _outputs.AlarmRecord,
    "pages": _outputs.AlarmRecord,
    "errors": _outputs.ErrorRecord,
    "expired": _outputs.ExpiredRecord,
}


class Outputs:
    """Each is known by the name of its stream."""

    def __init__(
        self,
        targets: Mapping[str, str],
        inputs: Inputs,
        overwrite: bool,
        format: str,
        spec: IntervalSpec,
    ) -> None:
        self.targets, self._inputs, self._avro = targets, inputs, format == "avro"
        self.has_ids = bool(inputs.layout.names("id"))
        #: The streams that go to the log, for want of an output.
        self.logged = {"errors", "alarms", "pages"} - set(targets)
        #: It is not among the `targets`, whose names are logged and stored.
        self.alertmanager: Alertmanager | None = None
        if is_web_address(targets.get("pages", "")):
            self.alertmanager = Alertmanager(targets["pages"])
            self.targets = targets = {name: targets[name] for name in targets if name != "pages"}
        self.topics: dict[str, Address] = {}
        self.files: dict[str, FileOutput] = {}
        for name, target in targets.items():
            if is_web_address(target):
                raise ValueError(f"--{name} takes a path or a topic; only --pages takes http://")
            if target.startswith(SCHEME):
                self.topics[name] = Address.parse(target)
            else:
                fields = _outputs.columns_of(
                    STREAMS[name], self.has_ids, spec.quantiles, spec.p_values, spec.known.groups
                )
                kind = ParquetOutput if format_of(target, format) == "parquet" else FileOutput
                self.files[name] = kind(target, overwrite, format, fields)
        self.topic_writers: dict[str, KafkaWriter] = {}
        self.writers: dict[str, FileWriter] = {}

    def open_topics(self) -> None:
        for name, address in self.topics.items():
            writer = KafkaWriter(
                address, self._inputs.kafka, self._avro, STREAMS[name], self._inputs.layout
            )
            self.topic_writers[name] = writer

    def open_files(self, places: Mapping[str, Place | None]) -> None:
        """One that has no place is left as it is, and its records are dropped."""
        for name, output in self.files.items():
            opened = output if name in places else FileOutput(os.devnull, overwrite=True)
            self.writers[name] = opened.open(places.get(name))

    def require_resumable(self) -> None:
        """Refuse an output that a crash would cost records which cannot be made again."""
        for name, output in self.files.items():
            if not output.can_resume:
                raise StreamError(
                    f"Parquet that goes to a pipe would be lost in a crash; give --{name} a file"
                )

    def transaction_target(self) -> Target:
        """One producer then writes all topics, in place of their own writers."""
        for writer in self.topic_writers.values():
            writer.close()
        limits, options = [own.limit for own in self.topic_writers.values()], self._inputs.kafka
        first = next(iter(self.topics.values()))
        address = markers_address(first, self._inputs.addresses, options.group)
        return Target(address, options, None if None in limits else min(filter(None, limits)))

    def require_one_cluster(self) -> None:
        if len({frozenset(_brokers(address.brokers)) for address in self.topics.values()}) > 1:
            raise ValueError(
                "--exactly-once needs the same brokers in the URL of each output topic"
            )

    def refuse_overlaps(self, state: str | None) -> None:
        used = {_identity(path, 0): "an input" for path in self._inputs.paths}
        topics = {(a.topic, b) for a in self._inputs.addresses for b in _brokers(a.brokers)}
        for name, target in self.targets.items():
            if address := self.topics.get(name):
                if {(address.topic, broker) for broker in _brokers(address.brokers)} & topics:
                    raise ValueError(f"the {name} output {target} is also an input")
            elif identity := _identity(target, 1):
                if identity in used:
                    raise ValueError(f"the {name} output {target} is also {used[identity]}")
                folders = Path(target).resolve().parents if target != "-" else ()
                if state and Path(state).resolve() in folders:
                    raise ValueError(f"the {name} output {target} is inside the state folder")
                used[identity] = f"the {name} output"


def _identity(path: str, standard: int) -> Any:
    """What makes two names the same file. None for a device, which anything may share."""
    try:
        status = os.fstat(standard) if path == "-" else os.stat(path)
    except OSError:
        return os.path.realpath(path)
    if Path(path).is_file() or (path == "-" and status.st_size):
        return status.st_dev, status.st_ino
    return "standard output" if path == "-" and standard == 1 else None


def _brokers(brokers: str) -> list[str]:
    return brokers.replace("localhost:", "127.0.0.1:").split(",")
