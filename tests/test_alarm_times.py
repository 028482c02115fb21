"""A time that the engine works out is spelled as its series spells times."""

from datetime import date, datetime, timedelta, timezone

import numpy as np
import pytest

from tests.helpers import Fleet

START, ZONE = datetime(2023, 1, 13, 15), timezone(-timedelta(hours=3, minutes=30))
SPELLINGS = {
    "date": lambda moment: moment.strftime("%Y-%m-%d"),
    "space": str,
    "zone": lambda moment: moment.replace(tzinfo=ZONE).isoformat(),
    "milliseconds": lambda moment: moment.isoformat(timespec="milliseconds") + "Z",
    "dots": lambda moment: moment.strftime("%d.%m.%Y %H:%M"),
    "month names": lambda moment: moment.strftime("%d-%b-%Y %I:%M %p"),
    "number as text": lambda moment: str((moment - START).days),
    "epoch milliseconds": lambda moment: int(moment.replace(tzinfo=ZONE).timestamp() * 1000),
    "date object": lambda moment: date(moment.year, moment.month, moment.day),
    "datetime object": lambda moment: moment.replace(tzinfo=ZONE),
}


@pytest.mark.parametrize("has_cutoff", [False, True])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_alarms_spell_times_as_their_series_does(spelling, has_cutoff):
    times = [SPELLINGS[spelling](START + timedelta(days=day)) for day in range(301)]
    errors = np.random.default_rng(0).normal(size=300) * np.repeat([1, 40], [200, 100])
    records = [
        {"ts": ts, "y": y, "y_pred": 0.0, **({"cutoff": before} if has_cutoff else {})}
        for before, ts, y in zip(times, times[1:], errors.tolist(), strict=False)
    ]
    alarms = Fleet(stale_after="1h").feed(records).restart().wait(7200).alarms
    assert {"jump", "stale"} <= {alarm["kind"] for alarm in alarms}
    spelled = {repr(alarm[name]) for alarm in alarms for name in ("ts", "since")}
    assert spelled <= set(map(repr, times))


def test_each_series_of_a_batch_keeps_its_own_offset():
    records = [
        {"key": zone, "ts": f"2023-01-13T15:00:00{zone}", "residual": 1}
        for zone in ("+01:00", "+09:00")
    ]
    alarms = Fleet(stale_after="1h").feed(records).wait(7200).alarms
    assert [alarm["since"] for alarm in alarms] == [record["ts"] for record in records]
