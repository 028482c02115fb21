"""Series and waiting records keep within a number of bytes."""

import resource
import subprocess
import sys
import tracemalloc

import pytest

from ocp_stream.engine import _memory
from ocp_stream.engine._memory import default_memory, parse_size
from tests.helpers import Fleet, jsonl, read_jsonl, residuals
from tests.test_late import live_walk

LIMIT = 2**21


def unanswered(keys, start, stop):
    return [{"key": f"k{i}", "ts": t, "y_pred": 1.0} for t in range(start, stop) for i in keys]


def held(fleet):
    return sum(engine.nbytes for engine in fleet.engines)


def test_a_dead_feed_expires_its_oldest_forecasts_and_spares_healthy_series():
    healthy, fleet = live_walk(500, [1, 5], "healthy"), Fleet(shards=2, max_memory=LIMIT)
    for start in range(0, 500, 10):
        fleet.feed(unanswered(range(60), start, start + 10) + healthy[3 * start : 3 * start + 30])
        assert held(fleet) < 1.4 * LIMIT
    own = [record for record in fleet.intervals if record["key"] == "healthy"]
    assert own == Fleet().feed(healthy).intervals
    expired = [record for record in fleet.restart().expired if record["key"] == "k7"]
    assert [record["ts"] for record in expired] == list(range(len(expired)))
    assert 300 < len(expired) < 480 and "max_memory" in expired[0]["reason"]
    pending = sum(engine.gauges()["pending"] for engine in fleet.engines)
    assert pending + len(fleet.expired) == 60 * 500 + 6
    told = [alarm for alarm in fleet.alarms if "--max-memory" in alarm["message"]]
    assert sorted(alarm["key"] for alarm in told) == sorted(f"k{i}" for i in range(60))
    fleet.feed([{"key": "k7", "ts": 499, "y": 1.0}])
    assert (fleet.alarms[-1]["state"], fleet.settled[-1]["ts"]) == ("cleared", 499)


def test_series_that_fill_up_one_after_another_keep_within_it_too():
    fleet = Fleet(max_memory=LIMIT)
    for key in range(30):
        fleet.feed(unanswered([key], 0, 1000))
    assert held(fleet) < 1.4 * LIMIT


def test_series_that_do_not_fit_are_rejected_and_take_their_room_from_what_waits():
    fleet = Fleet(max_memory=LIMIT).feed(unanswered(range(10), 0, 1000))
    for key in range(0, 4000, 100):
        fleet.feed([r for i in range(key, key + 100) for r in residuals([1], key=f"new{i}")])
    assert held(fleet) < 1.4 * LIMIT and 1000 < fleet.engines[0].rows < 3000
    assert "--max-memory" in fleet.errors[0]["reason"]


@pytest.mark.parametrize("fields", [{"y_pred": 1.0}, {"y": 1.0}])
def test_ids_that_wait_keep_within_it(fields):
    fleet = Fleet(id_col="id", max_memory=4 * LIMIT).feed([{"id": "warm-up", "y_pred": 1.0}])
    tracemalloc.start()
    for start in range(0, 20_000, 500):
        fleet.feed([{"id": f"{i:0200}", **fields} for i in range(start, start + 500)])
        expired = len(fleet.expired)
        fleet.intervals.clear(), fleet.expired.clear()
    taken = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert expired == 500 and LIMIT / 2 < taken < 2 * LIMIT
    assert ("y_pred" in fields) == any("--max-memory" in a["message"] for a in fleet.alarms)


def test_the_command_takes_the_limit(cli):
    flags = ["--max-memory", "1Mi", "--intervals", "i.jsonl", "--alarms", "alarms.jsonl"]
    outcome = cli("run", jsonl("in.jsonl", unanswered(range(20), 0, 500)), *flags)
    assert outcome.summary("expired") and "--max-memory" in read_jsonl("alarms.jsonl")[0]["message"]
    assert "such as 500MB" in cli("run", "in.jsonl", "--max-memory", "500").refusal(2)


def test_sizes():
    assert [parse_size(size, "") for size in ("500MB", "1.5 GiB", "2Gi", "3g", 2**20, 2e9)] == [
        *(500e6, 1.5 * 2**30, 2**31, 3e9, 2**20, 2e9)
    ]


@pytest.mark.parametrize("name", ["memory.max", "memory/memory.limit_in_bytes"])
def test_the_default_is_a_share_of_the_containers_limit(tmp_path, monkeypatch, name):
    (tmp_path / "memory").mkdir()
    (tmp_path / "own").write_text("4:memory:/pod/app\n0::/pod/app\n")
    monkeypatch.setattr(_memory, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(_memory, "_CGROUPS", tmp_path)
    (tmp_path / name).write_text("2000000000\n")
    assert 0.4 * 2e9 < default_memory(1) < 0.6 * 2e9 and default_memory(2) < default_memory(1) / 2


def test_the_default_is_a_share_of_what_a_ulimit_leaves():
    def limit():
        resource.setrlimit(resource.RLIMIT_DATA, (2 * 10**9, 2 * 10**9))

    code = "from ocp_stream.engine._memory import default_memory; print(default_memory(1))"
    assert (
        0.2e9 < int(subprocess.check_output([sys.executable, "-c", code], preexec_fn=limit)) < 1e9
    )
