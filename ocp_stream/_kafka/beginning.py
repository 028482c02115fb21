"""Where a topic that has no stored offsets is read from."""

import contextlib

from ocp_stream._kafka.client import ClientError
from ocp_stream._kafka.continuity import Continuity
from ocp_stream._kafka.group import commits_in
from ocp_stream._kafka.options import Address, KafkaOptions
from ocp_stream._kafka.watcher import Look, patiently
from ocp_stream._time import parse_time
from ocp_stream.records._input import Positions

#: In the positions: for each topic, the end offsets when it was begun. Gaps before those are old.
HISTORY = "topic_history"


def begin_topic(positions: Positions, address: Address, options: KafkaOptions, look: Look) -> None:
    """Give each partition an offset, even an idle one. Any that comes later is then read whole."""
    name = address.topic
    positions["topics"][name] = first_offsets(address, options, look)
    positions.setdefault("topic_identities", {})[name] = look.identity._asdict()
    takes_what_is_left = options.start in (None, "earliest")
    positions.setdefault(HISTORY, {})[name] = look.ends if takes_what_is_left else {}


def first_offsets(address: Address, options: KafkaOptions, look: Look) -> dict[int, int]:
    if options.start in (None, "earliest") or not look.extent:
        return {partition: first for partition, (first, _) in look.extent.items()}
    if options.start == "latest":
        return look.ends
    try:
        return (_committed if options.start == "committed" else _at_time)(address, options, look)
    except ClientError as error:
        what = f"cannot find --start {options.start} in {address}"
        raise options._failure(what, error) from None


def _committed(address: Address, options: KafkaOptions, look: Look) -> dict[int, int]:
    with contextlib.closing(options._module.Group(address, options)) as group:
        commits = commits_in(group, list(look.extent), options)
    continuity, offsets = Continuity(address, options.accept_gaps), {}
    for partition, (first, end) in look.extent.items():
        if partition not in commits and end > 0:
            continuity.note_no_commit(partition, first, options.group)
        offset = commits[partition].offset if partition in commits else first
        offsets[partition] = continuity.next_offset(partition, offset, first, end)
    return offsets


def _at_time(address: Address, options: KafkaOptions, look: Look) -> dict[int, int]:
    asked = list(look.extent), max(0, round(1000 * parse_time(options.start)[0]))
    with contextlib.closing(options._module.Inspector(address, options)) as inspector:
        found = patiently(lambda: inspector.offsets_at(*asked), options.timeout, address)
    for partition, (first, _) in look.extent.items():
        if first and found.get(partition) == first:
            Continuity(address, options.accept_gaps).note_late_beginning(partition, options.start)
    return {p: min(found.get(p, end), end) for p, end in look.ends.items()}
