"""Intervals that are read back give what their forecasts and outcomes gave."""

import pytest

from tests.helpers import Fleet, jsonl, noisy, read_jsonl
from tests.shapes import apart
from tests.test_topic_fields import Topic

RECORDS = noisy(90)
LEVELS = ["--alpha", 0.05, "--alpha", 0.2, "--quantiles", "0.025,0.5,0.975"]


@pytest.mark.parametrize("output", ["out.csv", "out.jsonl"])
@pytest.mark.parametrize("levels", [[], LEVELS], ids=["one level", "levels and quantiles"])
@pytest.mark.parametrize(
    "records",
    [RECORDS, apart(RECORDS), [{"residual": i // 3 % 2} for i in range(30)]],
    ids=["paired", "apart", "untimed"],
)
def test_a_file(cli, records, levels, output):
    assert cli("run", jsonl("in", records), *levels, "--intervals", output).status == 0
    assert cli("run", output).records == cli("run", "in").records


def test_flags_can_still_name_the_bounds(cli):
    cli("run", jsonl("in", RECORDS), "--intervals", "out.jsonl")
    flags = ["--lower-col", "lower", "--upper-col", "upper", "--model-bounds", "watch"]
    watched = cli("run", "out.jsonl", *flags).records
    assert [own["upper"] for own in watched] == [own["upper"] for own in read_jsonl("out.jsonl")]


def test_the_operator():
    intervals = Fleet().feed(RECORDS).intervals
    assert Fleet().feed(intervals).intervals == intervals


def test_levels_that_come_one_message_at_a_time(cli):
    topic, sent = Topic(), cli("run", jsonl("in", RECORDS[:6]), *LEVELS).records
    assert [len(topic.batch(own).usable()) for own in sent] == [1, 0] * 6


@pytest.mark.parametrize("avro", [False, True])
def test_a_topic(cli, kafka, request, avro):
    flags = request.getfixturevalue("registry").flags if avro else []
    url, written = kafka.url(kafka.topic(1)), ["--format", "avro"] * avro
    assert (
        cli("run", jsonl("in", RECORDS), *LEVELS, "--intervals", url, *written, *flags).status == 0
    )
    assert cli("run", url, "--until-end", *flags).records == cli("run", "in").records
