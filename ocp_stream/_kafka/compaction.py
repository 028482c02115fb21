"""Tells records that were compacted away from the harmless gaps in a topic's offsets.

A transaction leaves a gap for its marker and for what it aborted. Compaction leaves one for each
record that a later one with its message key has replaced, which is a loss if that key is a series.
A topic counts as keyed by series if its message keys hold the series' name. A hash of it does not.
"""

import functools
import logging
import re
import time
from collections.abc import Iterable
from typing import Any

from ocp_stream._kafka.client import ClientError, Messages
from ocp_stream._kafka.continuity import Continuity
from ocp_stream._kafka.options import Address, KafkaOptions
from ocp_stream._kafka.watcher import Look, patiently
from ocp_stream.records._batch import USABLE, Batch
from ocp_stream.records._message_keys import KeyNames

_log = logging.getLogger("ocp_stream")
_KEYS_STUDIED = 200
_FRESH_SECONDS = 5.0  # A gap of one offset that is newer is a transaction's marker, unchecked.
_FIELD_NAME, _WORD = re.compile(r'"[^"]*"\s*:'), re.compile(r"[^\W_]+")


class Compaction:
    """`history` has the offset of each partition before which gaps are no loss."""

    def __init__(self, address: Address, options: KafkaOptions, history: dict[int, int]) -> None:
        self._address, self._options, self.history = address, options, history
        self._studied = self._of_series = 0
        self._suspects: list[tuple[int, range]] = []
        self._has_objected = False

    @property
    def can_lose_records(self) -> bool:
        if self._has_objected or (self._studied >= _KEYS_STUDIED and not self._is_keyed_by_series):
            return False
        return self._policy is None or "compact" in self._policy

    def study_keys(self, messages: Messages, batch: Batch) -> None:
        """Learn from the first records whether a message's key says no more than their series."""
        if self._studied >= _KEYS_STUDIED:
            return
        places = zip(messages.partitions, messages.offsets, strict=True)
        keys, name_of = dict(zip(places, messages.keys, strict=True)), self._key_names
        usable = (batch.values["status"] == USABLE).nonzero()[0][:_KEYS_STUDIED].tolist()
        for i in usable:
            place = batch.origins[i].place["partition"], int(batch.values["number"][i])
            words = _words(name_of([keys[place]])[0])
            is_id = batch.ids is not None and words == _words(str(batch.ids[i]))
            # A prefix has only letters, while a row's id or time has digits.
            others = words - _words(batch.keys[i])
            self._of_series += others != words and all(map(str.isalpha, others)) and not is_id
        self._studied += len(usable)
        if self._suspects:
            self._judge()

    def check(self, gaps: Iterable[tuple[int, range]], look: Look) -> None:
        """Object if one of these gaps held records that a series has lost."""
        fresh_from = look.ends if time.monotonic() < look.taken_at + _FRESH_SECONDS else {}
        for partition, gap in gaps:
            gap = range(max(gap.start, self.history.get(partition, 0)), gap.stop)
            is_marker = len(gap) == 1 and gap.start >= fresh_from.get(partition, gap.stop)
            if gap and not is_marker:
                self._suspects.append((partition, gap))
        self._judge()

    def close(self) -> None:
        if batches := vars(self).pop("_batches", None):
            batches.close()

    def _judge(self) -> None:
        if not self._studied:  # The record that replaced those of a gap is still to come.
            del self._suspects[_KEYS_STUDIED:]
            return
        suspects, self._suspects = self._suspects, []
        for partition, gap in suspects if self._is_keyed_by_series else ():
            if not self._is_of_transactions(partition, gap):
                self._has_objected = True
                Continuity(self._address, self._options.accept_gaps).note_compaction(partition, gap)
                return

    def _is_of_transactions(self, partition: int, gap: range) -> bool:
        if not self._batches:
            return len(gap) == 1 or self._policy is None
        ask = functools.partial(self._batches.is_intact, partition, gap)
        try:
            return patiently(ask, self._options.timeout, self._address)
        except ClientError as error:
            raise self._options._failure(f"cannot read {self._address}", error) from None

    @property
    def _is_keyed_by_series(self) -> bool:
        return 2 * self._of_series > self._studied

    @functools.cached_property
    def _policy(self) -> str | None:
        return self._options._module.topic_setting(self._address, self._options, "cleanup.policy")

    @functools.cached_property
    def _batches(self) -> Any:
        """Only kafka-python can show them, whichever client reads the records."""
        from ocp_stream._kafka.kafka_python.log import Log

        try:
            return Log(self._address, self._options)
        except ClientError as error:
            _log.warning(
                "the gaps of transactions in %s cannot be told from those of compaction: %s",
                *(self._address, self._options._scrubbed(error)),
            )
            return None

    @functools.cached_property
    def _key_names(self) -> KeyNames:
        framed = self._options._framed
        return KeyNames(framed and framed.of_topic(self._address.topic)[0])


def _words(name: str) -> set[str]:
    """So that `{"depot": "north", "item": 7}` and `north/7` are alike."""
    return set(_WORD.findall(_FIELD_NAME.sub("", name)))
