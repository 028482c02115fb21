"""The fields of a topic's messages, which are chosen as they first appear."""

import logging
from typing import Any

import numpy as np

from ocp_stream._errors import StreamError
from ocp_stream.connectors._columns.choice import Choice
from ocp_stream.connectors._columns.chooser import Chooser
from ocp_stream.connectors._columns.names import VALUES
from ocp_stream.connectors._columns.sample import Column, Sample
from ocp_stream.connectors._files import doubts
from ocp_stream.connectors._messages import (
    MOST_FIELDS,
    MessageReader,
    MessageRows,
    Values,
    field_names,
)
from ocp_stream.records._batch import REJECTED, Batch, Origin
from ocp_stream.records._fields import FIELDS

_FIRST_MESSAGES, _REJECTIONS_SEEN, _MOST_LOOKS = 200, 3, 20


class TopicFields:
    """A `Decoder` that looks at the first messages, and later at those that it has to reject.

    What it guesses is stored, so that a restart reads the topic alike whatever it sees first.
    """

    def __init__(
        self, name: str, topic: str, chooser: Chooser, others: list["TopicFields"]
    ) -> None:
        self._name, self._topic, self._chooser, self._others = name, topic, chooser, others
        self._seen: list[bytes | None] = []
        self._message_keys: list[str] = []
        self._header: list[str] = []
        self._reader: MessageReader | None = None
        self._rows_of = MessageRows()
        self.looks = 0

    def from_messages(
        self, values: Values, origins: list[Origin], numbers: Any, keys: Values
    ) -> Batch:
        room, first_look = _FIRST_MESSAGES - len(self._seen), None
        if room > 0:
            self._message_keys += [key.decode(errors="replace") for key in keys[:room] if key]
            self._seen += values[:room]
            first_look = self._look(values[:room])
        assert self._reader
        batch = self._reader.batch(values, origins, numbers, keys)
        if batch.values["status"].any() and self.looks < _MOST_LOOKS:
            bad = np.flatnonzero(batch.values["status"] == REJECTED)[:_REJECTIONS_SEEN]
            if self._look([batch.payloads[index].payload for index in bad], keep=True):
                batch = self._reader.batch(values, origins, numbers, keys)
        if first_look and self.looks == 1:
            self._point_out_repeats(first_look, values, origins, keys)
        return batch

    def _look(self, values: Values, keep: bool = False) -> Choice | None:
        """Choose again, if these messages have a field that is new."""
        layout = self._chooser.layout
        new = [
            n for n in field_names(self._rows_of.objects(values), layout) if n not in self._header
        ]
        if self._reader and (not new or len(self._header) > MOST_FIELDS):
            return None
        self._seen += values if keep else []
        guessed = self._chooser.memory.topics.setdefault(self._topic, {})
        renamed = set(new) - {"key"}  # A field's own name takes over from a guess.
        remembered = [n for f, names in (guessed or {}).items() if f not in renamed for n in names]
        self._header = list(dict.fromkeys([*self._header, *new, *remembered]))
        rows = self._rows_of(self._seen, range(len(self._seen)), self._header)
        sample = Sample(
            *(self._name, self._header, rows.cells, layout),
            of_messages=True,
            is_whole=False,
            is_live=True,
            message_keys=self._message_keys,
        )
        self.looks += bool(self._header)
        try:
            choice = self._choose(sample, guessed)
            self._chooser.reconcile([choice], last=all(topic.looks for topic in self._others))
        except StreamError as error:
            if self.looks <= 1:
                raise
            self._chooser.say(logging.WARNING, str(error))  # One odd message must not stop a run.
            return None
        if guessed is not None and set(VALUES) & set(choice.found):
            _remember(choice, guessed)
        self._reader = MessageReader(choice, self._header, rows)
        return choice

    def _choose(self, sample: Sample, guessed: dict[str, list[str]] | None) -> Choice:
        try:
            return self._chooser.choose(sample, self._settled(sample, guessed))
        except StreamError as error:
            if guessed == {} and not sample.has_own_names:
                raise
            self._chooser.say(logging.WARNING, str(error))
        # The topic has been read before, or can be read by our own names: so guess nothing new.
        return self._chooser.choose(
            sample, self._settled(sample, None) | self._settled(sample, guessed)
        )

    def _settled(
        self, sample: Sample, guessed: dict[str, list[str]] | None
    ) -> dict[str, list[Column]]:
        own = {field: [c for c in sample.columns if c.name == field] for field in FIELDS}
        settled = own if guessed is None else {"key": own["key"]} if self._message_keys else {}
        for field, columns in (guessed or {}).items():
            settled[field] = own[field] or [sample.named(name)[0] for name in columns]
        flagged = {given for field in FIELDS for given in sample.layout.names(field)}
        return {
            field: [column for column in columns if column.name not in flagged]
            for field, columns in settled.items()
            if not sample.layout.names(field)
        }

    def _point_out_repeats(
        self, choice: Choice, values: Values, origins: list[Origin], keys: Values
    ) -> None:
        assert self._reader
        part = slice(_FIRST_MESSAGES)
        numbers = range(len(values[part]))
        batch = self._reader.batch(values[part], origins[part], numbers, keys[part])
        rows = self._rows_of(values[part], numbers, self._header)
        doubts.check_series_are_apart(choice, numbers, rows.cells, batch)


def _remember(choice: Choice, guessed: dict[str, list[str]]) -> None:
    # The key is settled at once, even as none: series must not change their names midway.
    guessed.setdefault("key", [c.name for c in choice.series] if "key" in choice.guessed else [])
    for field in choice.guessed:
        if field != "y_pred" or (len(choice.forecasts) == 1 and not choice.forecasts[0].lower):
            guessed[field] = [column.name for column in choice.found[field]]
