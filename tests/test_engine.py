"""Results depend on a series' own records and on nothing else."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ocp_stream import ACI, AdaptiveUP, Bands
from ocp_stream._errors import StreamError
from ocp_stream.engine._routing import encode_keys, shards_of
from ocp_stream.engine._snapshots import MOST_SEGMENTS
from tests.helpers import Fleet, jsonl, noisy

KEYS = ["", "a", "b", "é\0", "a longer key"]
METHODS = [AdaptiveUP(), Bands(AdaptiveUP(season=3), [0.3, 0.1], "asymmetric"), ACI(0.2, window=5)]


def mixed_stream(seed, length):
    """Every kind of record, out of order and repeated, with errors that jump."""
    rng, records = np.random.default_rng(seed), []
    for i in range(length):
        now, scale = i // 6, 1 if i < length // 2 else 30
        y, y_pred, ahead = scale * rng.normal(), float(rng.integers(2)), int(rng.integers(1, 4))
        fields = [
            {"ts": now, "y": y, "y_pred": y_pred},
            {"ts": now, "y": y, "y_pred": y_pred, "lower": -1, "upper": 2},
            {"ts": now + ahead, "y_pred": y_pred, "horizon": ahead},
            {"ts": now + ahead, "y_pred": y_pred},
            {"ts": now + ahead, "cutoff": now, "y": y, "y_pred": y_pred},
            {"ts": now + 2 - ahead, "y": y},
            {"ts": now, "y": y},
            {"y": math.nan, "y_pred": 0},
        ][rng.integers(8) if seed % 3 else 0]
        records.append({"key": KEYS[rng.integers(len(KEYS))], **fields})
    return records


def outputs(fleet):
    return fleet.intervals, fleet.alarms, fleet.errors, fleet.expired, fleet.counts.tolist()


streams = st.builds(mixed_stream, st.integers(0, 10**6), st.integers(1, 2500))
OPTIONS = {"max_pending": 6, "max_age": 40, "false_alarm_every": 100}


@given(streams, st.sampled_from(METHODS), st.integers(1, 7), st.data())
def test_batches_shards_snapshots_and_restarts_change_nothing(records, method, shards, data):
    expected, fleet = Fleet(method, **OPTIONS).feed(records), Fleet(method, shards, **OPTIONS)
    cuts = data.draw(st.lists(st.integers(0, len(records)), max_size=25))
    for start, end in itertools.pairwise(sorted({0, *cuts, len(records)})):
        fleet.feed(records[start:end])
        data.draw(st.sampled_from([fleet.snapshot, fleet.snapshot, fleet.restart, lambda: None]))()
    assert outputs(fleet) == outputs(expected)


@given(streams, st.sampled_from(METHODS))
def test_other_keys_change_nothing(records, method):
    together = Fleet(method, **OPTIONS).feed(records)
    alone = Fleet(method, **OPTIONS).feed([r for r in records if r["key"] == "a"] or [{"key": "b"}])
    for mixed, own in zip(outputs(together)[:4], outputs(alone)[:4], strict=True):
        assert [r for r in mixed if r["key"] == "a"] == [r for r in own if r["key"] == "a"]


@given(streams)
def test_seq_counts_each_series_records(records):
    intervals = Fleet(METHODS[1], 3).feed(records).intervals
    for key in KEYS:
        seqs = [record["seq"] for record in intervals if record["key"] == key]
        assert seqs == list(range(len(seqs)))


def test_one_bad_key_of_2000_changes_no_other():
    records = noisy(6000, keys=2000)
    spoilt = [{**r, "y_pred": math.nan} if r["key"] == "k7" else r for r in records]
    clean, fleet = Fleet(shards=4).feed(records), Fleet(shards=4).feed(spoilt)
    assert fleet.intervals == [record for record in clean.intervals if record["key"] != "k7"]
    assert [error["key"] for error in fleet.errors] == ["k7"] * 3


def test_a_keys_shard_is_part_of_the_stored_format():
    assert shards_of(encode_keys(["", "a", "series-1", "é"]), 16).tolist() == [6, 1, 10, 0]


def test_a_snapshot_costs_what_changed():
    fleet, rng = Fleet().feed(noisy(20_000, keys=20_000)), np.random.default_rng(0)
    whole, written = fleet.snapshot(), []
    for _ in range(300):
        fleet.feed([{"key": f"k{k}", "residual": 1.0} for k in rng.integers(20_000, size=10)])
        written.append(fleet.snapshot())
    assert np.mean(written) < 8 * 10 * whole / 20_000
    assert 1 < len(fleet.stored[0][1]) <= MOST_SEGMENTS
    probe = noisy(20_000, keys=20_000, seed=1)
    stored = [[header, dict(segments)] for header, segments in fleet.stored]
    expected = fleet.feed(probe).intervals[-20_000:]
    assert Fleet().restore(stored).feed(probe).intervals == expected


def test_a_snapshot_holds_only_plain_values_and_shows_damage():
    fleet = Fleet().feed(noisy(10))
    fleet.snapshot()
    header, segments = fleet.stored[0]
    assert {type(value) for value in (*header.values(), *segments[0].values())} == {int, bytes}
    for given_segments, cause in (({}, "missing"), ({0: {**segments[0], "crc32c": 1}}, "checksum")):
        with pytest.raises(StreamError, match=cause):
            Fleet().restore([(header, given_segments)])
    with pytest.raises(StreamError, match="method was 'pretrained-up' and is now 'adaptive-up'"):
        Fleet(AdaptiveUP(0.1)).restore(fleet.stored)


def test_idle_series_expire_and_stay_gone():
    fleet = Fleet(expire_after="1h").feed(noisy(300, keys=100))
    fleet.snapshot()
    fleet.wait(3000).feed([{"key": "k1", "residual": 1}]).wait(1000).restart()
    assert fleet.engines[0].rows == 1
    fleet.feed([{"key": "k1", "residual": 1}, {"key": "k2", "residual": 1}])
    assert [record["seq"] for record in fleet.intervals[-2:]] == [4, 0]


def test_the_number_of_series_is_limited(cli):
    outcome = cli("run", jsonl("in.jsonl", noisy(60, keys=20)), "--max-series", 15)
    assert len(outcome.records) == 45 and "--max-series" in outcome.err
