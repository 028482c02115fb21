"""A season that is a duration, and so is read from the times."""

import json

import numpy as np
import pytest

from ocp_stream import AdaptiveUP
from tests.helpers import Fleet, jsonl, mean_width

HOUR, START = 3600, 1_735_689_600
NOISE = np.random.default_rng(1).normal(size=24 * 130).tolist()


def error(hour):
    return NOISE[hour] * (10 if 8 <= hour % 24 < 20 else 1)


def issued_at(hours, horizons=12):
    return [
        {"ts": START + HOUR * t, "cutoff": START + HOUR * c, "y": error(t), "y_pred": 0}
        for c in hours
        for t in range(c + 1, c + horizons + 1)
    ]


def test_forecasts_issued_at_another_hour_are_told_and_warm_up_again(cli):
    flags = ["--season", "1d", "--state", "state"]
    before = cli("run", jsonl("midnight", issued_at(range(0, 24 * 60, 24))), *flags)
    after = cli("run", jsonl("noon", issued_at(range(24 * 60 + 12, 24 * 115, 24))), *flags)
    assert before.records[-1]["warm"] and "--season" not in before.err
    assert after.err.count("part of the --season") == 1
    assert [record["warm"] for record in after.records] == [False] * 12 * 50 + [True] * 12 * 5


@pytest.mark.parametrize(
    "hours",
    [range(200), range(0, 24 * 40, 5), range(0, 24 * 60, 12), [*range(0, 1440, 24), 1441, 1465]],
    ids=["hourly", "every five hours", "twice a day", "a clock change"],
)
def test_a_steady_rhythm_stays_warm(hours):
    published = Fleet(AdaptiveUP(season="1d")).feed(issued_at(hours, 1)).intervals
    assert all(record["warm"] for record in published[50:])


@pytest.mark.parametrize(("season", "step"), [("1d", HOUR), ("1d", 60), ("1w", 24 * HOUR)])
@pytest.mark.parametrize("apart", [False, True])
def test_next_radius_is_the_one_that_is_issued_next(season, step, apart):
    steps, records = [t for t in range(400) if t != 300], []
    for t in steps:
        forecast, outcome = {"ts": START + step * t, "y_pred": 0}, {"y": error(t)}
        records += [forecast, {"ts": forecast["ts"], **outcome}] if apart else [forecast | outcome]
    settled = Fleet(AdaptiveUP(season=season)).feed(records).settled
    pairs = zip(steps[1:], settled[1:], settled[2:], strict=False)
    assert {t for t, last, new in pairs if last["next_radius"] != pytest.approx(new["upper"])} <= {
        299
    }


@pytest.mark.parametrize(
    ("records", "last"),
    [
        ([{"ts": START + HOUR * t, "residual": error(t)} for t in range(201)], 1),
        (issued_at(range(0, 6 * 81, 6), 6), 6),
    ],
)
def test_the_state_command_shows_the_radius_that_is_issued_next(cli, records, last):
    flags = ["--season", "1d", "--state", "state"]
    cli("run", jsonl("in.jsonl", records[:-last]), *flags)
    shown = json.loads(cli("state", "state", "--key", "").out)["horizons"]
    issued = cli("run", jsonl("in.jsonl", records), *flags).records
    assert [row["radius"] for row in shown] == pytest.approx([mean_width([r]) / 2 for r in issued])
