"""One absurd time or value, anywhere in a stream of several series."""

import collections
from datetime import UTC, datetime

import numpy as np
import pytest

from tests.helpers import coverage, jsonl, mean_width, shrink_merge_buffers

KEYS, STEPS, START, DAY = "abcde", 240, 1_500_000_000, 86_400
NOW = int(datetime.now(UTC).timestamp())
ABSURD = [
    *(("ts", time) for time in (0, START + 900 * DAY, NOW + 9000 * DAY, 9e10, -3e9)),
    *(("value", value) for value in (3.4e38, -1e300, 2147483647, 99999, -9999)),
]


def stream(seed):
    """Forecasts and outcomes as they happen, and the same with one record spoilt."""
    rng, records = np.random.default_rng(seed), []
    for step in range(STEPS):
        at = {"ts": START + step * DAY}
        records += [{"key": key, **at, "y_pred": round(rng.normal(100, 1), 2)} for key in KEYS]
        records += [{"key": key, **at, "y": round(rng.normal(100, 3), 2)} for key in KEYS]
    field, absurd = ABSURD[seed % len(ABSURD)]
    # Every third is among the first records of its series.
    place = rng.integers(4 * len(KEYS) if seed % 3 == 0 else len(records) * 2 // 3)
    bad = records[place]
    spoilt = bad | {field if field == "ts" else "y" if "y" in bad else "y_pred": absurd}
    return records, [*records[:place], spoilt, *records[place + 1 :]], bad["key"]


def apart(records):
    return [[r for r in records if name in r] for name in ("y_pred", "y")]


def assert_no_harm(clean, spoilt, key):
    before, after = collections.defaultdict(list), collections.defaultdict(list)
    for series, records in ((before, clean), (after, spoilt)):
        for record in records:
            series[record["key"]].append(record)
    assert all(after[other] == before[other] for other in KEYS if other != key)
    last = [
        [
            r
            for r in own[key]
            if r["y"] is not None and 0 < START + STEPS * DAY - r["ts"] <= 50 * DAY
        ]
        for own in (before, after)
    ]
    assert len(last[0]) == len(last[1]) == 50
    assert 1 / 1.2 < mean_width(last[1]) / mean_width(last[0]) < 1.2
    assert coverage(last[1]) >= coverage(last[0]) - 0.06


@pytest.mark.parametrize("seed", range(20))
def test_through_daily_files(cli, seed):
    def run(name, records):
        found = []
        for part, own in enumerate(np.array_split(records, 3)):
            paths = [jsonl(f"{name}-{part}-{i}.jsonl", half) for i, half in enumerate(apart(own))]
            found += cli("run", *paths, "--state", name).records
        return found

    clean, spoilt, key = stream(seed)
    assert_no_harm(run("clean", clean), run("spoilt", spoilt), key)


@pytest.mark.parametrize("seed", [0, 1, 2, 4, 5, 12, 13, 17])
def test_through_two_topics_with_a_backlog(cli, kafka, monkeypatch, seed):
    shrink_merge_buffers(monkeypatch, 10, 100)
    clean, spoilt, key = stream(seed)
    topics = [kafka.topic(1), kafka.topic(2)]
    for topic, records in zip(topics, apart(spoilt), strict=True):
        kafka.produce(topic, records)
    found = cli("run", *map(kafka.url, topics), "--until-end").records
    assert_no_harm(cli("run", jsonl("clean.jsonl", clean)).records, found, key)
