"""A topic's fields are chosen like a file's columns, however few messages come at a time."""

import json

import numpy as np
import pytest

from ocp_stream._columns.chooser import Chooser
from ocp_stream._columns.memory import Memory
from ocp_stream._kafka.fields import TopicFields
from ocp_stream.connectors import Layout, StreamError
from ocp_stream.records._batch import EMPTY, REJECTED, USABLE, Origin


class Topic:
    def __init__(self, positions=None, **columns):
        self.positions = {} if positions is None else positions
        chooser = Chooser(Layout(columns), True, Memory(self.positions))
        self._fields = TopicFields("the topic", "topic", chooser, [])

    def batch(self, *messages, key=None):
        values = [m if isinstance(m, bytes | None) else json.dumps(m).encode() for m in messages]
        count = len(values)
        return self._fields.from_messages(values, [Origin({})] * count, range(count), [key] * count)

    def read(self, *messages, key=None):
        batch = self.batch(*messages, key=key)
        y, y_pred = (np.nan_to_num(batch.values[name], nan=-1).tolist() for name in ("y", "y_pred"))
        return list(zip(batch.keys, batch.raw_ts, y, y_pred, strict=True))


FORECAST = {"unique_id": "kiln", "ds": "2023-04-02", "yhat": 71.0}
OUTCOME = {"unique_id": "kiln", "ds": "2023-04-02", "actual": 74.0}


@pytest.mark.parametrize("before", [1, 500])
def test_a_field_is_found_when_it_first_comes(before):
    topic = Topic()
    assert topic.read(*[FORECAST] * before)[0] == ("kiln", "2023-04-02", -1, 71)
    assert topic.read(OUTCOME) == [("kiln", "2023-04-02", 74, -1)]


def test_a_restart_goes_on_with_the_same_fields():
    first = Topic()
    first.read(FORECAST | OUTCOME)
    later = FORECAST | OUTCOME | {"observed": 1.0, "sku": "x"}
    assert Topic(first.positions).read(later) == [("kiln", "2023-04-02", 74, 71)]


def test_a_stray_first_message_settles_nothing():
    topic = Topic()
    assert topic.batch({"hello": "world"}).values["status"].tolist() == [REJECTED]
    assert topic.read(FORECAST) == [("kiln", "2023-04-02", -1, 71)]


def test_a_producer_may_change_to_our_own_names():
    topic, renamed = Topic(), {"unique_id": "kiln", "ds": "2023-04-02", "y_pred": 70.0}
    topic.read(FORECAST)
    assert Topic(topic.positions).read(renamed) == [("kiln", "2023-04-02", -1, 70)]


def test_a_doubt_beside_our_own_names_is_a_warning(caplog):
    times = {"created_at": "2023-04-02", "updated_at": "2023-04-03"}
    topic = Topic(key=["site", "oven"])
    assert topic.read({"site": "a", "oven": 2, "y": 2.0, "y_pred": 3.0} | times) == [
        ("a/2", None, 2, 3)
    ]
    assert "--time-col" in caplog.text


def test_a_doubt_about_our_own_values_leaves_the_key_alone(caplog):
    messages = [{"sku": "a", "ts": t, "y": 70.0 + t, "y_pred": 2.0, "plan": 71.0} for t in range(4)]
    assert Topic().read(*messages)[0] == ("a", 0, 70, 2) and "'y_pred', 'plan'" in caplog.text


def test_a_message_key_is_not_overruled_by_a_guess():
    assert Topic().read(FORECAST, key=b"oven")[0][0] == "oven"


def test_other_fields_beside_our_own_names_are_not_guessed(caplog):
    batch = Topic().batch({"ts": 9, "y_pred": 3.0, "target": 0.9, "lead_time": 4})
    assert np.isnan(batch.values["y"][0]) and batch.values["horizon"][0] == -1
    assert "--horizon-col" in caplog.text


def test_two_readings_refuse_a_new_topic_but_do_not_stop_a_running_one(caplog):
    with pytest.raises(StreamError, match="--pred-col"):
        Topic().read(FORECAST | {"prediction": 80.0})
    topic = Topic()
    topic.read(FORECAST)
    assert topic.read({"observed": 1, "truth": 2}, FORECAST)[1] == ("kiln", "2023-04-02", -1, 71)
    assert "--y-col" in caplog.text


@pytest.mark.parametrize("is_running", [False, True])
def test_a_doubt_that_would_leave_the_forecast_unread_is_a_refusal(is_running):
    messages = [
        {"ts": t, "y": 70.0 + t, "Load forecast": 90.0 - t, "plan": 71.0 + t} for t in range(1, 5)
    ]
    topic = Topic()
    if is_running:
        topic.read({"ts": 0, "y": 70.0})
        topic.read({"ts": 0, "y": 70.0, "site": "a"})
    with pytest.raises(StreamError, match=r"'Load forecast', 'plan'.*--pred-col"):
        topic.read(*messages)
    assert Topic(topic.positions, y_pred="Load forecast").read(*messages)[0] == ("", 1, 71, 89)


def test_an_odd_message_does_not_cost_a_running_topic_its_several_forecasts(caplog):
    topic, message = Topic(), {"ds": "2023-04-02", "y": 74.0, "yhat1": 71.0, "yhat2": 72.0}
    before = topic.read(message, message)
    topic.read(message | {"horizon": 1})
    assert topic.read(message, message) == before and "--pred-col" in caplog.text


def test_an_unread_outcome_is_pointed_out_once_though_messages_come_one_at_a_time(caplog):
    topic = Topic()
    for step in range(9):
        topic.read({"ts": step, "y_pred": 70.0, "meter": {"value": 68.0 + step}})
    assert caplog.text.count("'meter.value' could hold it; name it with --y-col") == 1


def test_several_models_and_keys():
    topic = Topic(key=["site", "unique_id"], y_pred=["A", "B"])
    message = {"site": 7, "unique_id": "kiln", "ts": 1}
    assert topic.read(message | {"A": 5.0, "B": 6.0}) == [
        ("7/kiln/A", 1, -1, 5),
        ("7/kiln/B", 1, -1, 6),
    ]
    assert [record[2] for record in topic.read(message | {"y": 4.0})] == [4, 4]
    statuses = topic.batch(None, [1], message | {"A": True, "B": 1}).values["status"].tolist()
    assert statuses == [EMPTY, EMPTY, REJECTED, REJECTED, REJECTED, USABLE]


def test_from_a_broker(cli, kafka):
    topic = kafka.produce(kafka.topic(1), [(None, json.dumps(m)) for m in (FORECAST, OUTCOME)])
    records = cli("run", kafka.url(topic), "--until-end").records
    assert [(r["key"], r["y"], r["y_pred"]) for r in records] == [
        ("kiln", None, 71),
        ("kiln", 74, 71),
    ]


@pytest.mark.parametrize("before", [0, 2, 300])
@pytest.mark.parametrize(
    ("old", "new"),
    [("y", "actual"), ("y_pred", "yhat"), ("ts", "timestamp"), ("y", "Y"), ("site", "Site")],
)
def test_a_field_that_is_renamed_midway_is_still_read(caplog, old, new, before):
    message, topic = {"site": "a", "ts": 9, "y": 2.0, "y_pred": 3.0}, Topic(key="site")
    renamed = {new if name == old else name: value for name, value in message.items()}
    if before:
        topic.read(*[message] * before)
    assert topic.read(message, renamed, renamed) == [("a", 9, 2, 3)] * 3
    assert f"reading '{new}' in messages that lack '{old}'" in caplog.text
    assert Topic(topic.positions, key="site").read(renamed) == [("a", 9, 2, 3)]


def test_zeros_that_stand_for_absent_values_are_refused():
    messages = [{"ts": t // 2, "y": 5.0 * (t % 2), "y_pred": 4.0 * (1 - t % 2)} for t in range(6)]
    with pytest.raises(StreamError, match="--missing 0"):
        Topic().read(*messages)
    assert len(Topic().read(*[own | {"ts": t} for t, own in enumerate(messages)])) == 6
