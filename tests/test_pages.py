"""The budget for pages."""

import json
import subprocess

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ocp_stream.alarms._pages import TRIVIAL, Budget, Debt
from tests.helpers import eventually, jsonl, line_count, read_jsonl, started
from tests.test_fleet_alarm import DEPLOY, deployed, hour

DAY = 86_400


def most_in_excess(times, budget):
    """Over all stretches of time."""
    times = np.sort(times)
    ahead = np.arange(len(times)) - times * budget.pages / budget.seconds
    return (ahead - np.minimum.accumulate(ahead) + 1).max(initial=0)


@given(
    st.integers(1, 30),
    st.lists(st.tuples(st.floats(0, 9 * DAY), st.floats(0, 40), st.integers(1, 40)), max_size=30),
    st.booleans(),
)
def test_the_bound_holds_for_any_bursts_in_any_order(pages, bursts, in_order):
    budget, paged = Budget(pages, DAY), []
    debt = Debt(budget, [])
    for at, severity, count in sorted(bursts) if in_order else bursts:
        paged += [at for _ in range(count) if debt.admit(at, severity)]
        debt = Debt(budget, *debt.stored)
    assert most_in_excess(paged, budget) < pages + 2


def test_a_long_storm_uses_the_budget_for_its_worst():
    rng, budget = np.random.default_rng(0), Budget(10, DAY)
    debt, times = Debt(budget, []), np.sort(rng.uniform(0, 200 * DAY, 40_000))
    severities = TRIVIAL + rng.exponential(1, len(times))
    paged = np.array([debt.admit(*alarm) for alarm in zip(times, severities, strict=True)])
    assert 1950 < paged.sum() < 2012 and most_in_excess(times[paged], budget) < 12
    assert severities[paged].min(initial=9, where=times[paged] > DAY) > np.median(severities)
    assert paged[severities > 7].all()


def test_unused_budget_does_not_make_trivia_page():
    assert not Debt(Budget(1000, 1), []).admit(1e9, TRIVIAL)


@pytest.mark.parametrize("pages", [1, 10])
def test_a_noisy_day_leaves_room_for_a_grave_fault(pages):
    debt = Debt(Budget(pages, DAY), [])
    assert sum(debt.admit(at, 4.0) for at in np.linspace(0, DAY, 5000)) >= pages
    assert debt.admit(DAY, 12.0)


def spiky(spikes, keys=200, steps=90, ts=hour):
    """`spikes` gives the size of an error by series and step."""
    return [
        {"key": f"k{i}", "ts": ts(t), "residual": spikes.get((i, t), (-1) ** (t + i))}
        for t in range(steps)
        for i in range(keys)
    ]


@pytest.fixture
def page(cli):
    def run(records, *flags):
        outputs = ["--intervals", "i.jsonl", "--alarms", "a.jsonl", "--pages", "p.jsonl"]
        outcome = cli("run", jsonl("in.jsonl", records), *outputs, *flags)
        assert outcome.status == 0, outcome.err
        return [(page["key"], page["state"]) for page in read_jsonl("p.jsonl")]

    return run


BURST = {(i, 60): 200.0 * 2**i for i in range(12)}


def test_a_burst_pages_its_worst_and_clears_them(page):
    pages = page(spiky(BURST), "--page-budget", "2/1d")
    assert pages[:3] == [(key, "raised") for key in ("k11", "k10", "k9")]
    assert sorted(pages[3:]) == sorted((key, "cleared") for key, _ in pages[:3])
    alarms = read_jsonl("a.jsonl")
    assert len(alarms) == 24 and all(one in alarms for one in read_jsonl("p.jsonl"))


def test_the_budget_and_open_pages_survive_a_restart(page, cli):
    records, flags = spiky(BURST | {(50, 62): 1e9}), ["--page-budget", "2/1d"]
    whole = page(records, *flags)
    assert len(page(records[: 61 * 200], *flags, "--state", "state", "--overwrite")) == 3
    assert json.loads(cli("state", "state").out)["open_pages"] == 3
    assert page(records, *flags, "--state", "state") == whole


@pytest.mark.parametrize(("ts", "raised"), [(hour, 12), (int, 3), (lambda t: None, 3)])
def test_time_is_the_records_or_else_the_clock(page, ts, raised):
    records = spiky({(i, 60 + 3 * i): 1e9 for i in range(12)}, keys=12, steps=100, ts=ts)
    assert [state for _, state in page(records, "--page-budget", "2/1h")].count("raised") == raised


def test_a_fleet_incident_pages_once(page):
    assert page(deployed(growth=1000)) == [("", "raised"), ("", "cleared")]
    assert read_jsonl("p.jsonl")[0]["ts"] == hour(DEPLOY) and line_count("a.jsonl") > 200


def test_a_live_run_pages_while_its_input_is_open():
    with started("run", "-", "--pages", "p.jsonl", stdin=subprocess.PIPE) as process:
        for record in spiky({(3, 60): 1e6}, keys=20, steps=61):
            process.stdin.write(json.dumps(record) + "\n")
        process.stdin.flush()
        assert eventually(lambda: line_count("p.jsonl")) == 1
    assert read_jsonl("p.jsonl")[0]["key"] == "k3"


@pytest.mark.parametrize("budget", ["10", "0/1d", "1.5/1d", "10/day", "10/0s", "-1/1d", "/1d"])
def test_a_bad_budget_is_refused(cli, budget):
    arguments = ["run", jsonl("in.jsonl", spiky({}, 1)), "--pages", "p.jsonl"]
    assert "such as 10/1d" in cli(*arguments, f"--page-budget={budget}").refusal(2)


def test_pages_are_counted_without_an_output(cli):
    arguments = ["run", jsonl("in.jsonl", spiky(BURST)), "--page-budget", "2/1d"]
    assert cli(*arguments).summary("pages") == "3 raised, 0 open"
