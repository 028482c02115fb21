"""A run that goes nowhere says so early and once, and a healthy one says nothing."""

import json
import logging
import pickle
import re
import subprocess
import uuid
from datetime import date, datetime, timedelta
from pathlib import Path
from random import Random
from types import SimpleNamespace

import bytewax.operators as op
import pytest
from bytewax.dataflow import Dataflow
from bytewax.testing import TestingSink as Sink
from bytewax.testing import TestingSource as Source
from bytewax.testing import cluster_main, run_main

import ocp_stream.operators as ocp
from deploy.local_kafka import free_port
from ocp_stream import Bands
from ocp_stream._diagnosis import watch
from ocp_stream._service.summary import Summary, count
from ocp_stream.connectors import RecordSource
from tests.helpers import Fleet, cluster, eventually, finished, jsonl, noisy, started
from tests.test_deploy import samples

START = datetime(2031, 3, 3)


@pytest.fixture
def said(monkeypatch):
    """The warnings so far, which `caplog` misses once the command has set up its logger."""
    lines, logger, handler = [], logging.getLogger("ocp_stream"), logging.Handler(logging.WARNING)
    handler.emit = lambda record: lines.append(record.getMessage())
    monkeypatch.setattr(logger, "handlers", [handler])
    logger.setLevel(logging.INFO)
    return lines


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(watch, "time", SimpleNamespace(monotonic=lambda: clock.now))
    return clock


class Watched(Fleet):
    """A fleet whose results reach a summary, in batches, on a clock that only `idle` moves."""

    def __init__(self, clock, method=None, travel=False):
        super().__init__(method, shards=2)
        self._clock, self._travel = clock, travel
        self.restart_summary()

    def restart_summary(self):
        self.summary = Summary(self.settings)
        self.watch = self.summary.watch
        return self

    def stream(self, records):
        for start in range(0, len(records), 500):
            self.feed(records[start : start + 500])
        return self

    def idle(self, seconds=55):
        for _ in range(seconds):
            self._clock.now += 1
            self.wait(0)
        return self

    def _collect(self, results):
        counts = [count(result, set()) for result in results]
        self.summary.write_batch(pickle.loads(pickle.dumps(counts)) if self._travel else counts)
        return self


def hours(step):
    return (START + timedelta(hours=step)).isoformat()


def shifted(**offset):
    return lambda step: (START + timedelta(days=step) + timedelta(**offset)).isoformat()


def month_start(step):
    return str(date(2001 + step // 12, step % 12 + 1, 1))


def month_end(step):
    return str(date.fromisoformat(month_start(step + 1)) - timedelta(days=1))


def weekly(day):
    return lambda step: str(START.date() + timedelta(days=7 * step + day))


def apart(steps=40, series=30, keys=("pump-{}", "pump-{}"), times=(hours, hours)):
    """At each step, every series' forecast and then every series' outcome."""
    return [
        {"key": key.format(i), "ts": time(step), field: 5.0 + i % 3}
        for step in range(steps)
        for field, key, time in zip(("y_pred", "y"), keys, times, strict=True)
        for i in range(series)
    ]


def requests(number):
    rng = Random(0)
    return [
        {"key": str(uuid.UUID(int=rng.getrandbits(128))), "ts": hours(i), "y": 2.0, "y_pred": 1.0}
        for i in range(number)
    ]


def jitter(seconds):
    rng = Random(0)
    return lambda step: 1_900_000_800 + 3600 * step + rng.randint(*seconds)


def on_the_hour(step):
    return 1_900_000_800 + 3600 * step


def unmet_requests():
    pairs = [({**r, "y": None}, {**r, "y_pred": None, "ts": "2040-01-01"}) for r in requests(1200)]
    return [record for pair in pairs for record in pair]


def renamed(old, new, **more):
    return [{new if k == old else k: v for k, v in r.items()} | more for r in noisy(2400)]


STUCK = {
    "case": (apart(keys=("Pump-{}", "pump-{}")), "keys", "differ in case, as in 'Pump-"),
    "zeros": (
        apart(keys=("pump_{:03}", "pump {}")),
        "keys",
        "'pump_0.*' for a forecast and 'pump ",
    ),
    "prefix": (apart(keys=("{}", "plant7:pump{}")), "keys", "'plant7:pump.*' for an outcome"),
    "unnamed": (apart(1200, 1, keys=("pump", "")), "keys", "'pump' for a forecast and none for"),
    "model": (apart(keys=("pump-{}/Theta", "pump-{}")), "keys", "pick one model with --pred-col"),
    "unrelated": (apart(keys=("pump-{}", "valve-{}")), "keys", "'valve-.*--key-col"),
    "months": (
        apart(times=(month_start, month_end)),
        "times",
        "'2001-01-01' for a f.*'2001-01-31'",
    ),
    "weeks": (apart(times=(weekly(0), weekly(6))), "times", "'2031-03-03' for a f.*'2031-03-09'"),
    "zone": (apart(times=(shifted(), shifted(hours=-5))), "times", "'2031-03-02T19:00:00'.* UTC"),
    "half an hour": (
        apart(times=(hours, lambda step: f"{hours(step)}+05:30")),
        "times",
        r"\+05:30' for an outcome",
    ),
    "jitter": (apart(times=(on_the_hour, jitter((1, 40)))), "times", "1900000800 for a forecast"),
    "jitter that meets by chance": (
        apart(times=(on_the_hour, jitter((-3, 3)))),
        "times",
        "only .* have met: the times differ",
    ),
    "jitter in a large fleet": (
        apart(1, 1200, times=(on_the_hour, jitter((1, 40)))),
        "times",
        "the times differ.*--time-col",
    ),
    "steps": (apart(times=(int, on_the_hour)), "times", "only one side has dates"),
    "no time": (apart(times=(lambda _: None, hours)), "times", "no time that can be read"),
    "requests": (requests(2400), "new_series", "--key-col"),
    "requests whose outcomes come later": (unmet_requests(), "new_series", "names one request"),
    "text": ([r | {"y": "high"} for r in noisy(2400)], "rejected", "must be a number, not 'high'"),
    "prediction": (renamed("y_pred", "prediction"), "no_forecasts", "'prediction'; --pred-col"),
    "prediction, no time": (renamed("y_pred", "fcst", ts=None), "rejected", "'fcst'; --pred-col"),
    "actual": (renamed("y", "actual"), "no_outcomes", "'actual'; --y-col"),
    "outcomes whose time has another name": (
        [r if "y_pred" in r else {"key": r["key"], "y": 1, "seen_at": r["ts"]} for r in apart()],
        "rejected",
        "'seen_at';.*--time-col",
    ),
}


@pytest.mark.parametrize(
    ("name", "travel"),
    [(name, False) for name in STUCK] + [(name, True) for name in ("case", "zone", "prediction")],
)
def test_the_cause_is_told_once_within_seconds(said, clock, name, travel):
    records, cause, words = STUCK[name]
    run = Watched(clock, travel=travel).stream(records).idle(10)
    assert run.watch.cause == cause
    run.idle()
    (line,) = said
    assert re.search(words, line) and run.watch.cause == cause


@pytest.mark.parametrize("name", ["case", "unrelated", "zone", "requests", "text", "prediction"])
def test_a_slow_input_is_told_within_a_minute_though_it_has_gone_quiet(said, clock, name):
    records, cause, words = STUCK[name]
    run = Watched(clock).stream(records[:240]).idle(20)
    assert said == []
    assert run.idle(35).watch.cause == cause and len(said) == 1 and re.search(words, said[0])


@pytest.mark.parametrize("name", ["case", "months", "requests", "text", "prediction", "actual"])
def test_the_cause_ends_when_the_records_are_mended(said, clock, name):
    run = Watched(clock).stream(STUCK[name][0]).idle(10)
    assert run.watch.cause
    run.stream(apart(5, keys=("new-{}", "new-{}"))).idle(6)
    assert run.watch.cause is None and run.watch.conclude() is None and len(said) == 1


@pytest.mark.parametrize("name", ["zone", "text", "actual"])
def test_what_no_healthy_start_shows_is_told_without_waiting(said, clock, name):
    records, cause, _ = STUCK[name]
    assert Watched(clock).stream(records).watch.cause == cause and len(said) == 1


def test_chance_meetings_are_no_recovery(said, clock):
    records = apart(80, times=(on_the_hour, jitter((-3, 3))))
    run = Watched(clock).stream(records[:2400]).idle(10)
    for start in range(2400, len(records), 30):
        assert run.stream(records[start : start + 30]).idle(5).watch.cause == "times"


def fleet(key="meter-{}".format, time=lambda i: "2031-01-01"):
    return [{"key": key(i), "ts": time(i), "y": 2.0, "y_pred": 1.0} for i in range(4000)]


def day_ahead():
    forecasts = [
        {"key": f"zone-{i}", "ts": hours(24 + h), "y_pred": 1.0, "horizon": h}
        for i in range(60)
        for h in range(1, 25)
    ]
    return forecasts + [r for r in apart(24, 60, ("zone-{}", "zone-{}")) if "y" in r]


def in_opposite_orders():
    records = apart(1, 3000)
    pairs = zip(records[:3000], records[:2999:-1], strict=True)
    return [record for pair in pairs for record in pair]


HEALTHY = {
    "paired": noisy(3000),
    "apart": apart(),
    "a fleet at one time": fleet(),
    "a fleet with random names": fleet(key=lambda i: uuid.UUID(int=7**45 + i).hex) * 2,
    "a fleet whose keys come again": fleet(time=hours) * 2,
    "day ahead": day_ahead(),
    "forecasts only": [r | {"model": 3.0} for r in apart(100) if "y_pred" in r],
    "one forecast each": [r | {"y": None} for r in fleet(time=hours)],
    "history first": [r | {"price": 9.5} for r in apart(100) if "y" in r] + apart(101)[-60:],
    "opposite orders": in_opposite_orders(),
    "outcomes every minute": [
        {"key": "a", "ts": 60 * i, field: 1.0}
        for i in range(4000)
        for field in ("y_pred", "y")[bool(i % 60) :]
    ],
    "outcomes once a day": [r for r in apart(100) if "y_pred" in r or "T05" in r["ts"]],
    "outcomes far behind": apart(times=(lambda step: hours(step + 39), hours)),
    "weeks across the start of summer time": apart(
        3, 400, times=(lambda s: f"2031-04-{7 * s + 7:02}T00:00+01:00", weekly(0))
    ),
    "some rejected": [r | {"y": "x"} if i % 2 else r for i, r in enumerate(noisy(3000))],
}


@pytest.mark.parametrize("travel", [False, True], ids=["alone", "cluster"])
@pytest.mark.parametrize("name", HEALTHY)
def test_a_healthy_start_is_quiet(said, clock, name, travel):
    run = Watched(clock, Bands(alphas=[0.1, 0.05]), travel).stream(HEALTHY[name]).idle()
    assert said == [] and run.watch.cause is None
    if name in ("day ahead", "weeks across the start of summer time"):
        closing = run.watch.conclude()
        assert "normal if their outcomes come later" in closing.text and not closing.is_hopeless
    else:
        assert run.watch.conclude() is None


def test_plain_keys_that_never_repeat_are_told_after_a_while(said, clock):
    run = Watched(clock).stream(fleet(time=hours))
    assert said == []
    run.idle(15)
    assert "normal if these keys will come again" in said[0]


def test_a_resumed_run_is_quiet(said, clock):
    run = Watched(clock).stream(fleet(time=hours) + day_ahead()[:1440])
    for records in (fleet(time=hours), day_ahead()[1440:], day_ahead()):
        said.clear()
        assert run.restart_summary().stream(records).idle().watch.conclude() is None and said == []


def test_a_healthy_run_is_no_longer_looked_at(clock):
    Watched(clock).stream(noisy(100)).watch.see([None])


def write_months(outcome_time):
    for name, field, time in (("plan", "y_pred", month_end), ("sold", "y", outcome_time)):
        rows = "".join(f"{time(step)},{40 + step}\n" for step in range(4))
        Path(f"{name}.csv").write_text(f"ts,{field}\n{rows}")
    return "run", "plan.csv", "sold.csv"


def test_files_whose_calendars_differ_fail(cli):
    outcome = cli(*write_months(month_start))
    assert "the times differ" in outcome.refusal() and "--time-col" in outcome.refusal()
    assert outcome.err.splitlines()[-1] == outcome.refusal()


def test_with_state_the_forecasts_can_still_be_met(cli):
    outcome = cli(*write_months(month_start), "--state", "state")
    assert outcome.status == 0 and "the times differ" in outcome.err.splitlines()[-1]


def test_forecasts_that_the_outcomes_have_all_passed_fail(cli):
    refusal = cli(*write_months(lambda step: month_end(step + 6))).refusal()
    assert "'2001-01-31' for a forecast and '2001-07-31' for an outcome" in refusal


def test_past_outcomes_and_future_forecasts_are_no_failure(cli):
    outcome = cli(*write_months(lambda step: month_end(step - 6)))
    assert outcome.status == 0 and "outcomes come later" in outcome.err.splitlines()[-1]


def test_topics_of_which_only_one_has_message_keys(cli, kafka, client):
    forecasts, outcomes = (
        kafka.produce(kafka.topic(), [(key, b'{"ts": %d, "%s": 4}' % (t, field)) for t in range(9)])
        for key, field in ((b"boiler", b"y_pred"), (None, b"y"))
    )
    outcome = cli("run", kafka.url(forecasts), kafka.url(outcomes), "--until-end", *client)
    assert "'boiler' for a forecast and none for an outcome" in outcome.refusal()


def test_a_cluster_gathers_both_sides():
    path = jsonl("in.jsonl", apart(1200, 1, keys=("north", "NORTH")))
    with cluster("run", path) as (first, second):
        lead, other = finished(first), finished(second)
    assert "differ in case" in lead.refusal() and "differ" not in other.err


def test_a_pipe_is_told_while_it_runs_and_the_metric_follows():
    port = free_port()

    def send(records):
        print(*map(json.dumps, records), sep="\n", file=process.stdin, flush=True)

    def causes():
        found = samples(port).items()
        return {name[1]: value for name, value in found if name[0] == "ocp_stream_no_progress"}

    with started("run", "-", "--metrics-port", port, stdin=subprocess.PIPE) as process:
        send(STUCK["jitter"][0])
        eventually(lambda: causes().get("times"))
        assert sum(causes().values()) == 1
        send(apart(100)[2400:])
        eventually(lambda: causes() and not any(causes().values()))
        process.stdin.close()
        outcome = finished(process)
    assert outcome.status == 0 and outcome.err.count("the times differ") == 1


def calibrated(source, operator=ocp.calibrate):
    flow = Dataflow("plant")
    op.output("out", operator("bands", op.input("in", flow, source)).intervals, Sink([]))
    return flow


@pytest.mark.parametrize("ts", [{}, {"ts": 3}])
@pytest.mark.parametrize("name", ["prediction", "m1"])
def test_calibrate_names_the_field_that_it_did_not_read(said, name, ts):
    run_main(calibrated(Source([("a", {"y": 2.0, name: 1.5, **ts})])))
    (line,) = said
    assert line.startswith("plant.bands: ") and repr(name) in line and "field y_pred" in line


def test_calibrate_gathers_what_its_workers_see(said):
    items = [(record["key"], record) for record in apart(4, 1, keys=("north", "NORTH"))]
    cluster_main(calibrated(Source(items)), [], 0, worker_count_per_proc=3)
    (line,) = said
    assert "of 4 forecasts and 4 outcomes" in line and "differ in case" in line


def test_calibrate_batches_names_the_layout(said):
    run_main(calibrated(RecordSource(*write_months(month_start)[1:]), ocp.calibrate_batches))
    (line,) = said
    assert "the times differ" in line and 'Layout({"ts": NAME})' in line


def test_calibrate_is_quiet_on_a_few_good_items(said):
    run_main(calibrated(Source([(record["key"], record) for record in noisy(3)])))
    assert said == []
