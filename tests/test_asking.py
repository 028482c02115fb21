"""Questions to a running service."""

import contextlib
import http.client
import json
import socket
import subprocess

import pytest

from deploy.local_kafka import free_port
from tests.helpers import (
    by_key,
    eventually,
    finished,
    jsonl,
    line_count,
    noisy,
    read_jsonl,
    started,
)
from tests.test_pages import spiky

RECORDS = [own | {"n": n % 3} for n, own in enumerate(noisy(8 * 62, keys=8))]
PAST = RECORDS[: 8 * 60]
FORECASTS = [
    {name: own[name] for name in ("key", "ts", "y_pred", "n")} for own in RECORDS[8 * 60 :]
]


def ask(port, path, body=None):
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=30)) as link:
        text = json.dumps(body) if isinstance(body, dict) else body
        link.request("GET" if body is None else "POST", path, text)
        response = link.getresponse()
        is_json = response.headers["Content-Type"] == "application/json"
        return response.status, json.loads(response.read()) if is_json else None


@contextlib.contextmanager
def service(records, *flags):
    """Gives the port, and a function that sends records and waits for as many more lines."""
    port = free_port()
    run = ["run", "-", "--intervals", "out", "--ask-port", port, *flags]
    with started(*run, stdin=subprocess.PIPE) as process:

        def send(records):
            total = line_count("out") + len(records)
            print(*map(json.dumps, records), sep="\n", file=process.stdin, flush=True)
            eventually(lambda: line_count("out") >= total or process.poll())

        send(records)
        yield port, send
        process.terminate()
        outcome = finished(process)
        assert outcome.status == 0 and "Traceback" not in outcome.err, outcome.err


@pytest.mark.parametrize(
    "flags",
    [["--feature-col", "n"], ["--id-col", "id"], ["--processes", 2, "--state", "state"]],
    ids=str,
)
def test_the_answer_is_what_the_forecast_then_gets_and_asking_changes_nothing(cli, flags):
    later = [*FORECASTS, {"key": "new", "ts": FORECASTS[0]["ts"], "y_pred": 1.0, "n": 1}]
    records = [own | {"id": n} for n, own in enumerate([*PAST, *later])]
    flags, answers = [*flags, "--quantiles", "0.9"], []
    with service(records[: len(PAST)], *flags) as (port, send):
        for forecast, record in zip(later, records[len(PAST) :], strict=True):
            assert ask(port, "/interval", forecast | {"y_pred": 5, "ts": "2024-02-01"})[0] == 200
            answers += ask(port, "/interval", forecast)[1]["intervals"]
            send([record])
        if "--id-col" not in flags:  # With ids it would be another request.
            assert ask(port, "/interval", FORECASTS[0]) == (200, {"intervals": answers[:1]})
        assert ask(port, "/series?key=k1")[1]["pending_forecasts"] == 2
    published = read_jsonl("out")
    assert [own | {"id": 0} for own in answers] == [o | {"id": 0} for o in published[len(PAST) :]]
    assert answers[0]["warm"] and not answers[-1]["warm"]
    flags = [flag for flag in flags if flag not in ("--processes", 2, "--state", "state")]
    unasked = cli("run", jsonl("in", records), "--sort", "never", *flags).records
    assert by_key(published) == by_key(unasked)


def test_without_a_forecast_the_answer_is_what_the_next_value_then_gets(cli):
    values = [{"key": own["key"], "ts": own["ts"], "y": own["y"]} for own in RECORDS]
    values = [*values[:-16], *values[-8:]]  # Each series skips a step.
    flags, answers = ["--forecast", "auto", "--p-values", "--quantiles", "0.9"], []
    paired = [own | {"y_pred": 0} for own in values[:8]]  # So that each gives a line.
    with service([*paired, *values[8:-8]], *flags) as (port, send):
        for value in values[-8:]:
            answers += ask(port, "/interval", value | {"y": None})[1]["intervals"]
            send([value])
        assert ask(port, "/interval", {"key": "k1"})[1]["intervals"][0]["warm"]
        assert ask(port, "/interval", {"key": "k1", "y_pred": 3})[1]["intervals"][0]["y_pred"] == 3
        assert ask(port, "/interval", {"key": "new"}) == (
            404,
            {"error": "there is no series 'new'"},
        )
        for refused in ({"y": 1}, {"horizon": 3, "ts": "2025-01-01"}):
            assert "give a y_pred" in ask(port, "/interval", {"key": "k1", **refused})[1]["error"]
    unknown = dict.fromkeys(["y", "covered", "next_radius", "p_value"])
    assert answers == [own | unknown for own in read_jsonl("out")[-8:]]


def test_a_series_is_shown_with_its_alarms_and_bad_requests_are_refused(cli):
    records = spiky({(3, 60): 1e6}, keys=5, steps=61)
    records = [own | {"key": f"{own['key']} é&"} for own in records]
    with service(records, "--state", "state") as (port, _):
        status, shown = ask(port, "/series?key=k3+%C3%A9%26")
        assert status == 200 and shown["horizons"][0]["open_alarms"] == ["jump"]
        for expected, reason, *request in [
            (404, "no series 'k9'", "/series?key=k9"),
            (404, "try GET", "/"),
            (405, "try GET", "/interval"),
            (400, "try GET", "/series"),
            (400, "try GET", "/series?key=%FF"),
            (400, "try GET", "/interval", "[1]"),
            (400, "try GET", "/interval", '{"a":' * 3000),
            (400, "y_pred", "/interval", {"key": "k1", "y_pred": "much"}),
            (400, "y_pred", "/interval", {"key": "k1"}),
            (400, "no y", "/interval", {"key": "k1", "y_pred": 1, "y": 1}),
            (400, "key", "/interval", {"key": [[]], "y_pred": 1}),
        ]:
            status, answer = ask(port, *request)
            assert status == expected and reason in answer["error"], request
        assert ask(port, "/interval", " " * 17_000)[0] == 413
        assert ask(port, "/series?key=" + "k" * 17_000)[0] == 431
        with contextlib.ExitStack() as stack:
            for _ in range(10):  # Clients that never finish a request hold up no other.
                stack.enter_context(socket.create_connection(("127.0.0.1", port))).send(b"GET /")
            assert ask(port, "/series?key=k9")[0] == 404
        taken = cli("run", jsonl("in", PAST), "--ask-port", port).refusal()
        assert f"cannot answer on 127.0.0.1:{port}" in taken
    assert shown == json.loads(cli("state", "state", "--key", "k3 é&").out)
