"""The start of each input, read as `run` would read it with some flags."""

import contextlib
import dataclasses
import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from ocp_stream._columns.choice import Choice
from ocp_stream._columns.chooser import Chooser
from ocp_stream._columns.doubts import Doubt
from ocp_stream._columns.sample import Column, Sample
from ocp_stream._errors import StreamError
from ocp_stream._files.reader import FileReader, refuse_unused_file_flags
from ocp_stream._kafka.fields import TopicFields
from ocp_stream._peek.evidence import evidence_of
from ocp_stream._peek.topics import TopicStart
from ocp_stream.records._batch import Batch
from ocp_stream.records._fields import Layout
from ocp_stream.records._unpack import Parser


@dataclasses.dataclass
class Reading:
    """Of one input, as far as it got."""

    name: str
    format: str = ""
    sample: Sample | None = None
    choice: Choice | None = None
    records: Batch | None = None


class Trial(Chooser):
    """`files` has the path of each by its name, since standard input is read from a copy."""

    def __init__(
        self,
        files: Mapping[str, str],
        topics: Sequence[TopicStart],
        layout: Layout,
        framed: Any,
    ) -> None:
        super().__init__(layout, alone=len(files) + len(topics) == 1)
        self.readings: list[Reading] = []
        #: What a run would warn of, and what would stop it.
        self.warnings: list[str] = []
        self.refusals: list[str] = []
        #: The columns for those flags that would settle a doubt, and can be given in just one way.
        self.remedies: dict[str, list[str]] = {}
        with _logged_to(self.warnings):
            self._read_files(files, last=not topics)
            fields: list[TopicFields] = []
            for start in topics:
                address = start.address
                fields.append(TopicFields(str(address), address.topic, self, fields, framed))
            for start, own in zip(topics, fields, strict=True):
                values = framed and framed.of_topic(start.address.topic)[1]
                self._read_topic(start, own, Parser(values))
        self.evidence = evidence_of([each.records for each in self.readings if each.records])

    def choose(self, sample: Sample, settled: Mapping[str, Sequence[Column]] = {}) -> Choice:
        reading = self.readings[-1]
        reading.sample = sample
        reading.choice = super().choose(sample, settled)
        return reading.choice

    def heed(self, choice: Choice, found: Iterable[Doubt]) -> None:
        doubts = list(found)
        for field, columns in filter(None, (doubt.remedy for doubt in doubts)):
            self.remedies.setdefault(field, [column.name for column in columns])
        super().heed(choice, doubts)

    def _read_files(self, files: Mapping[str, str], last: bool) -> None:
        readers = []
        for name, path in files.items():
            self.readings.append(reading := Reading(name))
            with self._noting_refusal():
                readers.append((reading, reader := FileReader(path, self)))
                reading.format = reader.format
        with self._noting_refusal():
            if len(readers) == len(files):
                refuse_unused_file_flags(self.layout, [reader for _, reader in readers])
            if readers and len(readers) == len(files):
                self.reconcile([reader.choice for _, reader in readers], last)
        for reading, reader in readers:
            with self._noting_refusal(), contextlib.closing(reader.raw):
                reader.begin()
                reading.records = reader.sample

    def _read_topic(self, start: TopicStart, fields: TopicFields, parser: Parser) -> None:
        self.readings.append(reading := Reading(str(start.address), parser.describe(start.values)))
        with self._noting_refusal():
            parts = start.values, start.origins, start.offsets, start.keys
            reading.records = fields.from_messages(*parts)

    @contextlib.contextmanager
    def _noting_refusal(self) -> Iterator[None]:
        try:
            yield
        except StreamError as error:
            self.refusals.append(str(error))


@contextlib.contextmanager
def _logged_to(lines: list[str]) -> Iterator[None]:
    def keep(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING:
            lines.append(record.getMessage())
        return False

    logger = logging.getLogger("ocp_stream")
    level = logger.level
    logger.setLevel(logging.WARNING)
    logger.addFilter(keep)
    try:
        yield
    finally:
        logger.removeFilter(keep)
        logger.setLevel(level)
