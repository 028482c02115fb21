"""Positions and series' names from earlier formats go on as they did."""

import itertools

import pytest

from ocp_stream._columns.chooser import Chooser
from ocp_stream._columns.memory import COLUMNS, Memory
from ocp_stream._files.input import Files
from ocp_stream._migrations.columns import migrated_positions, renamer
from ocp_stream.connectors import RecordSource
from ocp_stream.engine._encoding import encode_snapshot
from ocp_stream.records._batch import Batch
from ocp_stream.records._fields import Layout
from tests.helpers import eventually, jsonl
from tests.test_topic_fields import Topic

OF_FILES = {
    "files": {"old.csv": {"line": 9, "bytes": 10**9, "crc32c": 0}},
    "sorting": None,
    "topics": {},
}
OF_A_TOPIC = {"files": {}, "sorting": None, "topics": {"topic": {0: 9}}}


def keys_read(positions, row, **columns):
    chooser = Chooser(Layout(columns), memory=Memory(positions))
    files = Files([jsonl("in", [row])], chooser, "never", positions, alone=True)
    batch = files.poll(0)
    files.snapshot(positions, {})
    files.close()
    return batch.keys


def test_todays_positions_stay_as_they_are():
    positions = {"files": {}, "sorting": None}
    keys_read(positions, {"key": "a", "ts": 1, "A": 1, "B": 2}, y_pred=["A", "B"])
    assert migrated_positions(positions, ["a/A", "a/B"]) == positions and not renamer(positions)


def test_what_format_3_remembers_of_columns_is_still_read():
    """The stored folders go on alike without these entries, so they would not miss them."""
    columns = {"key": "origin", "model": None, "suffixes": ["A", "B"], "endings": ["C"]}
    columns |= {"awaiting": ["B"], "bounded": ["A"], "topics": {"t": {"y": ["sold"]}}}
    columns |= {"paired_topics": ["t"], "time_readings": {}}
    positions = migrated_positions({"files": {}, "sorting": None, "columns": columns}, [])
    memory = Memory(positions)
    assert (memory.models, memory.bounded) == (["A", "B", "C"], ["A"])
    assert (memory.topics, memory.paired_topics) == ({"t": {"y": ["sold"]}}, ["t"])
    assert keys_read(positions, {"origin": "a", "ts": 1, "y": 2}) == ["a/B"]


@pytest.mark.parametrize("old", [OF_FILES, OF_A_TOPIC])
def test_a_second_migration_changes_nothing(old):
    once = migrated_positions(old, ["a/A", "a/B"])
    assert COLUMNS not in old and migrated_positions(once, []) == once and not renamer(once)


def rows_read(positions, batches):
    """The lines of the next few batches of a sorted file."""
    files = Files(["in"], Chooser(Layout(), memory=Memory(positions)), "always", positions, True)
    read = itertools.islice(filter(None, (files.poll(0) for _ in range(99))), batches)
    lines = [line for batch in read for line in batch.values["number"].tolist()]
    files.snapshot(positions, {})
    files.close()
    return lines


BACKTEST = [{"ts": t, "horizon": h, "y": 1, "y_pred": 2} for t in range(6) for h in (1, 2, 3)]
# Formats 1 and 2 took the step to be 10, and not 1, so the forecasts are due at 28.
GAPS = [{"ts": t, "y": 1} for t in (0, 1, 2, 3, 13, 23)]
GAPS += [*({"ts": 33, "horizon": 1, "y_pred": y_pred} for y_pred in (1, 2))]
GAPS += [{"key": "other", "ts": t, "y": 1} for t in (29, 30, 31, 32)]


@pytest.mark.parametrize("rows", [BACKTEST, GAPS])
def test_a_sort_that_was_interrupted_ends_in_the_order_that_it_began_in(rows, monkeypatch):
    """The rows are in the order of formats 1 and 2, which is not today's."""
    monkeypatch.setattr("ocp_stream._files.sorter._BATCH_RECORDS", 1)
    jsonl("in", rows)
    lines, today = list(range(1, len(rows) + 1)), {"files": {}, "sorting": None}
    first = rows_read(today, 1)
    old = migrated_positions(
        today | {"sorting": {"sizes": today["sorting"]["sizes"], "done": 1}}, ()
    )
    assert [1, *rows_read(old, 2), *rows_read(migrated_positions(old, ()), 99)] == lines
    assert lines != (now := first + rows_read(today, 99)) and sorted(now) == lines


def test_old_state_has_read_its_times_without_a_format():
    assert list(Memory(migrated_positions(OF_FILES, [])).time_readings) == [""]


def test_one_of_several_models_keeps_its_series():
    positions = migrated_positions(OF_FILES, ["mill/Drift", "mill/Theta"])
    row = {"key": "mill", "ts": 1, "Theta": 0.1, "Drift": 0.3}
    assert keys_read(positions, row, y_pred="Theta") == ["mill/Theta"]


@pytest.mark.parametrize("key", ["mill/rye", "mill/spelt"])
@pytest.mark.parametrize(("name", "columns"), [("y", {}), ("Mine", {"y_pred": "Mine"})])
def test_keys_of_two_parts_gain_no_third(key, name, columns):
    positions = migrated_positions(OF_FILES, ["mill/rye", "mill/oats"])
    assert keys_read(positions, {"key": key, "ts": 1, name: 2}, **columns) == [key]


def test_an_old_topic_goes_on_with_our_own_names_alone():
    topic = Topic(migrated_positions(OF_A_TOPIC, []))
    paired = {"unique_id": "kiln", "y": 2.0, "y_pred": 3.0, "residual": -1.0}
    outcome = {"ts": 1, "y": 2.0, "residual": -1.0}
    assert topic.read(paired, outcome) == [("", None, 2, 3), ("", 1, -1, 0)]


def test_a_files_series_gets_the_name_that_its_rows_have_today():
    row = {"key": "mill\u00a0 2", "ts": 1, "y": 2}
    assert [renamer(OF_FILES)(row["key"])] == keys_read(migrated_positions(OF_FILES, []), row)


@pytest.mark.parametrize(
    "raw", [b"a  b", b'"oven"', (200).to_bytes(8), b"\xff\xfe", b"caf\xc3\xa9"]
)
def test_a_topics_series_gets_the_name_that_its_messages_have_today(raw):
    ((today, *_),) = Topic().read({"y": 2.0, "y_pred": 3.0}, key=raw)
    assert renamer(OF_A_TOPIC)(raw.decode(errors="backslashreplace")) == today


def test_a_users_source_from_format_1_goes_on_naming_series_as_it_did(kafka):
    path = jsonl("in", [{"key": "mill  2", "ts": 1, "y": 2, "y_pred": 1}])
    topic = kafka.produce(kafka.topic(1), [(b'"oven"', b'{"y": 2, "y_pred": 1}')])

    def first_keys(source, snapshot):
        reader = RecordSource(source, until_end=True).build_part("in", "inputs", snapshot)
        batch = eventually(lambda: [item for item in reader.next_batch() if type(item) is Batch])
        reader.close()
        return batch[0].keys

    resumed = RecordSource(path).build_part("in", "inputs", encode_snapshot(OF_FILES))
    for snapshot in (encode_snapshot(OF_FILES), resumed.snapshot()):
        assert first_keys(path, snapshot) == ["mill  2"]
        assert first_keys(kafka.url(topic), snapshot) == ['"oven"']
    resumed.close()
    assert first_keys(path, None) + first_keys(kafka.url(topic), None) == ["mill 2", "oven"]
