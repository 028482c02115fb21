"""The fields of a topic's messages, which are chosen as they first appear."""

import logging
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ocp_stream._columns.choice import Choice
from ocp_stream._columns.chooser import Chooser
from ocp_stream._columns.first_messages import MOST_FIELDS, FirstMessages, Values
from ocp_stream._columns.plain_zeros import PlainZeros
from ocp_stream._columns.renames import renames
from ocp_stream._columns.sample import Column, Sample
from ocp_stream._columns.usual import COUNTERPART, candidates
from ocp_stream._decoding.decoder import Decoder
from ocp_stream._errors import StreamError
from ocp_stream.records._batch import REJECTED, Batch, Origin
from ocp_stream.records._fields import FIELDS, NAMEABLE, VALUE_FIELDS, brief
from ocp_stream.records._message_keys import KeyNames, MessageKey
from ocp_stream.records._unpack import Parser

FIRST_MESSAGES = 200
_FIRST_BYTES, _REJECTIONS_SEEN, _MOST_LOOKS = 1 << 20, 3, 20
_NOTHING: dict[str, list[str]] = {field: [] for field in FIELDS}


class _UnreadValuesError(StreamError):
    """A doubt that stops even a running topic, since going on would lose outcomes or forecasts."""


class TopicFields:
    """A `Decoder` that looks at the first messages, and later at those with new fields.

    Its choice is stored, so that a restart reads the topic alike whatever it sees first.
    """

    def __init__(
        self,
        name: str,
        topic: str,
        chooser: Chooser,
        others: list["TopicFields"],
        framed: Any = None,
    ) -> None:
        """`framed` has the schemas of the run's registry, if there is one."""
        self._name, self._topic, self._chooser, self._others = name, topic, chooser, others
        self._framed: Any
        framed_keys, self._framed = framed.of_topic(topic) if framed else (None, None)
        self._parse = Parser(self._framed, chooser.layout)
        self._name_keys = KeyNames(framed_keys, chooser.layout._keys_as_written)
        self.zeros = PlainZeros(self._framed and self._framed.cannot_be_absent)
        self.zeros.has_pairs = topic in chooser.memory.paired_topics
        self._has_times = False
        self._seen: list[bytes | None] = []
        self._seen_keys: list[str] = []
        self._first_records: list[Batch] = []
        self._room = _FIRST_BYTES
        self._fields: set[str] = set()
        self._decoder: Decoder | None = None
        self._checked = 0  # How many of the first messages.
        self._remarks: set[str] = set()
        self._choice: Choice | None = None
        self.looks = 0

    def from_messages(
        self,
        values: Values,
        origins: list[Origin],
        numbers: Any,
        keys: Values,
        of_new_schemas: Sequence[int] = (),
    ) -> Batch:
        """`of_new_schemas` are the places of some messages whose like has not come before."""
        names = self._name_keys(keys)
        if first := self._first_of(values):
            self._look(values[:first], names[:first], keep=True)
        for place in of_new_schemas or self._last_if_new(values):
            self._look([values[place]], [names[place]])
        assert self._decoder
        batch = self._decoder.from_messages(values, origins, numbers, names)
        if batch.values["status"].any() and self.looks < _MOST_LOOKS:
            bad = np.flatnonzero(batch.values["status"] == REJECTED)[:_REJECTIONS_SEEN].tolist()
            if self._look([batch.payloads[i].payload for i in bad], [batch.keys[i] for i in bad]):
                batch = self._decoder.from_messages(values, origins, numbers, names)
        self._check(batch)
        if first:
            self._first_records.append(batch.take(np.arange(min(len(batch), FIRST_MESSAGES))))
        if first and len(self._seen) >= min(1.1 * self._checked, FIRST_MESSAGES):
            # Again as the first messages grow in number, since they may come one at a time.
            self._checked = len(self._seen)
            self._chooser.check_rows(choice := self._same_choice())
            with self._chooser.memory.choosing():
                self._chooser.compare_sides(choice, Batch.join(self._first_records))
        self._point_out_odd_key(batch.keys[0])
        return batch

    def _check(self, batch: Batch) -> None:
        """Refuse times and zeros that would be misread, before they are passed on."""
        assert self._choice
        chooser, memory = self._chooser, self._chooser.memory
        if not self._has_times and batch.raw_ts.count(None) < len(batch):
            with memory.choosing():
                self._has_times = chooser.check_times(self._choice, batch)
        if self._framed and self._framed.has_protobuf:
            self.zeros.see(self._choice, batch)
            if self.zeros.has_pairs and self._topic not in memory.paired_topics:
                with memory.choosing():
                    memory.paired_topics.append(self._topic)
        for topic in self._others if self._framed else ():
            topic.zeros.check_for_only_zeros(chooser.has_outcomes_apart and not chooser.alone)

    def _first_of(self, values: Values) -> int:
        """How many of these are among the topic's first."""
        count = 0
        while count < min(len(values), FIRST_MESSAGES - len(self._seen)) and self._room > 0:
            self._room -= len(values[count] or b"")
            count += 1
        return count

    def _last_if_new(self, values: Values) -> list[int]:
        """A producer that changes its fields shows in the newest message."""
        if self.looks >= _MOST_LOOKS // 2:
            return []
        last = self._parse(values[-1:]).values[-1]
        return [-1] if type(last) is dict and not self._fields.issuperset(last) else []

    def _look(self, values: Values, names: list[str], keep: bool = False) -> bool:
        """Choose again, if these messages have a field that is new."""
        layout = self._chooser.layout
        new = set(FirstMessages(values, range(len(values)), layout, self._parse).header)
        new -= self._fields
        is_news = not self._decoder or (bool(new) and len(self._fields) <= 2 * MOST_FIELDS)
        if keep or is_news:
            self._seen += values
            self._seen_keys += names
        if not is_news:
            return False
        self._fields |= new
        self.looks += bool(self._fields)
        try:
            with self._chooser.memory.choosing():
                self._choice, self._decoder = self._chosen(new)
        except StreamError as error:
            if self.looks <= 1 or isinstance(error, _UnreadValuesError):
                raise
            self._chooser.say(logging.WARNING, str(error))  # One odd message must not stop a run.
            return False
        return True

    def _chosen(self, new: set[str]) -> tuple[Choice, Decoder]:
        stored = self._chooser.memory.topics.setdefault(self._topic, {})
        renamed = new - {"key"}  # A field's own name takes over from a usual one.
        known = [name for field in stored if field not in renamed for name in stored[field]]
        first, sample = self._sample(known)
        self._fields.update(first.header)
        try:
            choice = self._chooser.choose(sample, _settled(sample, stored))
        except StreamError as error:
            if not stored and not sample.has_own_names:
                raise
            # The topic has been read before, or can be read by our own names: so add nothing.
            choice = self._chooser.choose(sample, _settled(sample, _NOTHING | stored))
            unread = _unread_values(choice)
            if unread and self._choice and unread <= set(self._choice.found):
                raise  # The choice so far reads them, and so it stands.
            if unread:
                raise _UnreadValuesError(str(error)) from None
            self._chooser.say(logging.WARNING, str(error))
        self._chooser.reconcile([choice], last=all(topic.looks for topic in self._others))
        if set(VALUE_FIELDS) & set(choice.found):
            _remember(choice, stored)
        stand_ins = renames(choice, by_usual_name=True)
        for other, chosen in stand_ins.items():
            line = f"{self._name}: reading {brief(other)} in messages that lack {brief(chosen)}"
            self._chooser.say(logging.WARNING, line)
        return choice, Decoder(choice, first, stand_ins)

    def _same_choice(self) -> Choice:
        """The chosen fields, over all the messages that have been kept."""
        assert self._choice
        _, sample = self._sample(column.name for column in self._choice.used)
        return self._choice.applied_to(sample)

    def _sample(self, known: Iterable[str]) -> tuple[FirstMessages, Sample]:
        """The messages that have been kept, with the known fields even if they lack them."""
        layout, numbers = self._chooser.layout, range(len(self._seen))
        first = FirstMessages(self._seen, numbers, layout, self._parse, known)
        return first, Sample(
            *(self._name, first.header, first.rows.cells, layout),
            of_messages=True,
            is_whole=False,
            is_live=True,
            message_keys=first.unpacked.of_each(self._seen_keys) if any(self._seen_keys) else (),
            nested=frozenset(first.nested),
        )

    def _point_out_odd_key(self, key: str) -> None:
        if isinstance(key, MessageKey) and key.remark and key.remark not in self._remarks:
            self._remarks.add(key.remark)
            line = f"{self._name}: the key of the series {brief(key)} {key.remark}"
            self._chooser.say(
                logging.WARNING, f"{line}; --key-col names the series by a field instead"
            )


def _settled(sample: Sample, stored: dict[str, list[str]]) -> dict[str, list[Column]]:
    """The columns of the stored fields, unless a flag or the field's own name comes before them."""
    exact = {field: [c for c in sample.columns if c.name == field] for field in FIELDS}
    settled = {"key": exact["key"]} if sample.message_keys else {}
    for field, columns in stored.items():
        settled[field] = exact[field] or [c for name in columns for c in sample.named(name)[:1]]
    flagged = {given for field in NAMEABLE for given in sample.layout.names(field)}
    return {
        field: [column for column in columns if column.name not in flagged]
        for field, columns in settled.items()
        if not sample.layout.names(field)
    }


def _unread_values(choice: Choice) -> set[str]:
    """Which of y and y_pred a choice lacks, though several messages have a field named like it."""
    lacking = (f for f in COUNTERPART if f not in choice and not choice.sample.layout.names(f))
    return {f for f in lacking if any(column.filled[1:] for column in candidates(f, choice))}


def _remember(choice: Choice, stored: dict[str, list[str]]) -> None:
    """Store the fields that were found by a usual name. Further models may yet come."""
    # The key is settled at once, even as none: series must not change their names midway.
    stored.setdefault("key", [c.name for c in choice.series] if "key" in choice.guessed else [])
    for field in choice.guessed:
        if field != "y_pred" or (len(choice.forecasts) == 1 and not choice.forecasts[0].lower):
            stored[field] = [column.name for column in choice.found[field]]
