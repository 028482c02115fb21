"""Times without a zone are read in that of --timezone, through both clock changes."""

import numpy as np
import pandas as pd
import pytest

from ocp_stream._decoding.decoder import Decoder
from ocp_stream._files.reader import open_file
from ocp_stream.connectors import Layout
from ocp_stream.records._batch import Origin
from tests.test_columns import KINDS, judged, table

CHICAGO = ["--timezone", "America/Chicago"]
AUTUMN, SPRING = "2023-11-04 20:00", "2023-03-11 20:00"


def moments(start, freq="h", zone="America/Chicago", periods=30):
    return pd.date_range(start, periods=periods, freq=freq, tz=zone)


def local(times, pattern="%Y-%m-%d %H:%M"):
    return list(times.strftime(pattern))


def both_sides(ours, theirs, kind="csv", order=slice(None)):
    """Two files in which each outcome is its own forecast and a half, and the pairs."""
    values = 300.0 + np.arange(len(ours))
    sides = {"made": (ours, "y_pred", values), "seen": (theirs, "y", values + 0.5)}
    paths = [
        table(pd.DataFrame({"ts": times, field: own}).iloc[order], kind, name)
        for name, (times, field, own) in sides.items()
    ]
    return paths, list(zip(values + 0.5, values, strict=True))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("freq", ["h", "15min", "D"])
@pytest.mark.parametrize("start", [AUTUMN, SPRING])
def test_local_forecasts_meet_outcomes_that_have_a_zone(cli, kind, freq, start):
    times = moments(start, freq)
    paths, pairs = both_sides(local(times), [own.isoformat() for own in times], kind)
    assert judged(cli("run", *paths, *CHICAGO)) == pairs


@pytest.mark.parametrize("freq", ["h", "15min"])
@pytest.mark.parametrize("order", ["newest first", "by the clock"])
def test_the_repeated_hour_is_told_apart_in_other_orders(cli, freq, order):
    times = moments(AUTUMN, freq)
    rows = (
        slice(None, None, -1) if order == "newest first" else np.argsort(local(times), stable=True)
    )
    paths, pairs = both_sides(local(times), [int(own.timestamp()) for own in times], order=rows)
    assert judged(cli("run", *paths, *CHICAGO)) == pairs


@pytest.mark.parametrize("start", [AUTUMN, SPRING])
def test_hours_that_are_named_by_their_end(cli, start):
    times = moments(start)
    ends = local(times.tz_localize(None) + pd.Timedelta(hours=1))
    paths, pairs = both_sides(ends, [own.isoformat() for own in times + pd.Timedelta(hours=1)])
    assert judged(cli("run", *paths, *CHICAGO)) == pairs


@pytest.mark.parametrize("freq", ["h", "30min"])
def test_a_time_that_the_clocks_skip_is_an_error_record(cli, freq):
    times = local(moments(SPRING, freq, zone=None))
    outcome = cli("run", table({"ts": times, "y": 2.0, "y_pred": 1.0}), *CHICAGO)
    assert [own["ts"] for own in outcome.records] == [t for t in times if "-12 02:" not in t]
    assert "does not exist" in outcome.err


def test_a_backtest_keeps_its_horizons_where_cutoffs_repeat(cli):
    times = local(moments(AUTUMN))
    rows = [
        {"ts": times[at + h], "cutoff": times[at], "y": 9.0, "y_pred": h}
        for at in range(20)
        for h in (1, 2, 3)
    ]
    records = cli("run", table(rows), *CHICAGO).records
    assert [(own["horizon"], own["y_pred"]) for own in records] == [(h, h) for h in (1, 2, 3)] * 20


def test_messages_that_come_one_at_a_time_or_are_decoded_again():
    times, decoder = moments(AUTUMN), Decoder.of(Layout(timezone="America/Chicago"))
    for offset, (ts, moment) in enumerate(zip(local(times), times, strict=True)):
        for _ in range(2):
            message = f'{{"ts": "{ts}", "y": 1}}'.encode()
            batch = decoder.from_messages([message], [Origin({})], [offset])
            assert batch.values["time"][0] == moment.timestamp()


@pytest.mark.parametrize(
    ("ts", "given", "is_moved"),
    [
        ("2023-07-01", None, True),
        ("1 July 2023 12 a.m.", None, True),
        (45108, "excel", True),
        ("01072023", "%d%m%Y", True),
        ("2023-07-01T00:00Z", None, False),
        (1688169600, None, False),
        (1688169600000, "ms", False),
    ],
)
def test_only_times_without_a_zone_are_moved(ts, given, is_moved):
    layout = Layout(time_format=given, timezone="Asia/Tokyo")
    (batch,) = open_file(table({"ts": [ts], "y": 1, "y_pred": 1}), layout)
    assert batch.values["time"][0] == 1688169600 - 9 * 3600 * is_moved


def test_a_zone_that_does_not_exist_is_wrong_usage(cli):
    assert "Europe/Berlin" in cli("run", "in", "--timezone", "Central").refusal(2)


@pytest.mark.parametrize(
    ("first", "second", "goes_on"),
    [
        (None, "Asia/Tokyo", False),
        ("Asia/Tokyo", None, False),
        ("Europe/London", "UTC", False),
        ("Europe/Paris", "Europe/Rome", True),
        (None, "UTC", True),
    ],
)
def test_stored_state_keeps_its_zone(cli, first, second, goes_on):
    for month, zone in enumerate([first, second], 1):
        rows = {"ts": local(moments(f"2023-0{month}-01")), "y": 2.0, "y_pred": 1.0}
        flags = ["--timezone", zone] if zone else []
        outcome = cli("run", table(rows, name=month), "--state", "state", *flags)
    assert len(outcome.records) == 30 if goes_on else "--timezone" in outcome.refusal()


def test_a_zone_can_be_added_to_state_whose_times_all_had_one(cli):
    times = moments("2023-06-01")
    (made, seen), pairs = both_sides([own.isoformat() for own in times], local(times))
    assert cli("run", made, "--state", "state").records
    assert judged(cli("run", seen, "--state", "state", *CHICAGO)) == pairs
