"""The `run` command on clean and on bad records."""

import csv
import gzip
import io
import json
import os
import pty
import subprocess
import sys
import termios
from pathlib import Path

import numpy as np
import pytest

from ocp_stream import PretrainedUP
from tests.helpers import (
    COMMAND,
    Fleet,
    command,
    coverage,
    finished,
    jsonl,
    noisy,
    read_jsonl,
    started,
)

GOOD = b'{"key": "a", "y": 2, "y_pred": 1}'


def test_real_series_get_the_librarys_intervals(cli, reference):
    outcome, methods = cli("run", reference / "data/stocks.csv.gz"), {}
    assert len(outcome.records) == 12_072 and 0.945 <= coverage(outcome.records) <= 0.955
    for record in outcome.records:
        method = methods.setdefault(record["key"], PretrainedUP())
        interval = method.predict_one(record["y_pred"])
        method.learn_one(record["y_pred"], record["y"])
        assert (record["lower"], record["upper"]) == (interval.lower, interval.upper)
        assert record["next_radius"] == method.radius
    assert [outcome.summary(name) for name in ("records", "rejected", "series")] == [
        "12,072",
        "0",
        "4",
    ]
    assert outcome.summary("coverage") == f"{coverage(outcome.records):.2%} (target 95%)"


def test_the_fields_of_an_interval(cli):
    path = jsonl("in.jsonl", [{"residual": -2, "ts": "week 1"}] * 2)
    first, _ = cli("run", path, "--method", "adaptive-up").records
    assert first == {
        **{"key": "", "ts": "week 1", "seq": 0, "alpha": 0.05, "y_pred": 0, "lower": 0, "upper": 0},
        **{"y": -2, "covered": False, "next_radius": 4, "warm": False},
    }


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        (b'{"y": 1, "y_p', "not valid JSON"),
        (b"null", "must be an object"),
        (b"[]", "must be an object"),
        (b'{"key": "\xff"}', "not valid UTF-8"),
        (b"{}", "none of y, y_pred and residual"),
        (b'{"y": true, "y_pred": 1}', "y must be a number, not True"),
        (b'{"y": NaN, "y_pred": 1}', "must be finite"),
        (b'{"y": "inf", "y_pred": 1}', "must be finite"),
        (b'{"y": 1e308, "y_pred": -1e308}', "must be finite and within"),
        (b'{"y": 1' + b"0" * 400 + b', "y_pred": 1}', ""),
        (b'{"y": 1, "y_pred": 1, "key": [1]}', "key must be text"),
        (b'{"y": 1, "y_pred": 1, "ts": {}}', "ts must be text"),
        (b'{"y": 1, "y_pred": 1, "horizon": 1.5}', "whole number"),
        (b'{"y": 1, "y_pred": 1, "lower": 0}', "given together"),
        (b'{"y": 1, "y_pred": 1, "ts": 1, "cutoff": 2}', "not before ts"),
        (b'{"y": 1, "y_pred": 1, "key": "' + b"k" * 2000 + b'"}', "longer than 1024"),
        (b'{"y": 1, "other": ' + b"[" * 200_000, "nested too deeply"),
        (b'{"y": 1, "y_pred": 1, "other": "' + b"x" * 3_000_000 + b'"}', "longer than 1,048,576"),
    ],
    ids=lambda value: repr(value[:40]),
)
def test_a_bad_record_is_reported_and_the_rest_go_on(cli, line, reason):
    Path("in.jsonl").write_bytes(b"\n".join([GOOD, b"", line, GOOD]))
    outcome = cli("run", "in.jsonl", "--errors", "errors.jsonl")
    assert outcome.records == Fleet().feed([json.loads(GOOD)] * 2).intervals
    (error,) = read_jsonl("errors.jsonl")
    assert reason in error["reason"] and error["position"] == {"file": "in.jsonl", "line": 3}
    assert error["payload"][:100] == line.decode(errors="backslashreplace")[:100]
    assert len(error["payload"]) < 2100 and outcome.summary("rejected") == "1"


def test_numbers_as_text_and_keys_as_numbers(cli):
    records = cli(
        "run",
        jsonl("in.jsonl", [{"key": 7, "y": "12.5", "y_pred": 1}, {"key": "7", "residual": 1}]),
    ).records
    assert [(r["key"], r["seq"], r["y"]) for r in records] == [("7", 0, 12.5), ("7", 1, 1)]


def test_rejections_are_logged_without_an_errors_output(cli):
    Path("in.jsonl").write_bytes(b"{\x1b[2J\n" * 20 + GOOD)
    outcome = cli("run", "in.jsonl")
    assert outcome.err.count("rejected in.jsonl, line") == 5 and "--errors" in outcome.err


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("key,y,y_pred\n", "empty"),
        ("y,y_pred\nx,y\n", "rejected"),
        ("ts,y\n1,2\n", "no forecast"),
    ],
)
def test_no_usable_record_is_a_summary_and_status_1(cli, content, cause):
    Path("in.csv").write_text(content)
    outcome = cli("run", "in.csv")
    assert cause in outcome.refusal() and outcome.summary("intervals") == "0"


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        ("missing.csv", 1, "cannot read missing.csv: No such file"),
        (".", 1, "Is a directory"),
        ("in.jsonl --intervals no/such.csv", 1, "no such folder"),
        ("in.jsonl --intervals old.csv", 1, "exists already; pass --overwrite"),
        ("in.jsonl --intervals ./in.jsonl --overwrite", 2, "is also an input"),
        ("in.jsonl --alarms link --overwrite", 2, "is also an input"),
        ("in.jsonl --intervals new.csv --errors new.csv", 2, "is also the intervals output"),
        ("in.jsonl --state s --intervals s/new.csv", 2, "inside the state folder"),
        ("in.jsonl --state .", 1, "is not one"),
        ("in.jsonl --intervals out.tsv", 2, "output is CSV or JSON Lines"),
        ("kafka://127.0.0.1:1/t --intervals kafka://localhost:1/t", 2, "is also an input"),
        ("kafka://127.0.0.1", 2, "kafka://host:port/topic"),
        ("in.jsonl in.jsonl", 2, "twice"),
        ("in.jsonl --process-id 1", 2, "--addresses"),
        ("", 2, "give an INPUT"),
    ],
)
def test_refusals_are_one_line_and_change_nothing(cli, arguments, status, cause):
    os.symlink(jsonl("in.jsonl", noisy(5)), "link")
    Path("old.csv").write_text("precious")
    assert cause in cli("run", *arguments.split()).refusal(status)
    assert sorted(os.listdir()) == ["in.jsonl", "link", "old.csv"]
    assert Path("old.csv").read_text() == "precious" and read_jsonl("in.jsonl") == noisy(5)


@pytest.mark.parametrize("name", ["out.csv", "out.csv.gz", "out.jsonl.gz"])
def test_output_formats(cli, name):
    Path(name).write_text("replaced")
    expected = cli("run", jsonl("in.jsonl", noisy(40_000))).records
    assert cli("run", "in.jsonl", "--intervals", name, "--overwrite").status == 0
    with (gzip.open if name.endswith(".gz") else open)(name, "rt") as file:
        rows = list(csv.DictReader(file) if ".csv" in name else map(json.loads, file))
    np.testing.assert_array_equal(
        [float(row["upper"]) for row in rows], [r["upper"] for r in expected]
    )


@pytest.mark.parametrize("key", ["=1+1", "+1", "-1", "@SUM(A1)", "\t=1", " =1", "\r=1"])
def test_a_key_and_a_time_stay_text_in_a_spreadsheet(cli, key):
    record = {"key": key, "ts": f"{key}x", "residual": -1}
    out = cli("run", jsonl("in.jsonl", [record]), "--format", "csv").out
    (row,) = csv.DictReader(io.StringIO(out, newline=""))
    assert (row["key"], row["ts"], row["y"]) == (f"'{key.strip()}", f"'{key}x", "-1.0")


def test_flags_come_from_the_environment_unless_given(cli, monkeypatch):
    monkeypatch.setenv("OCP_STREAM_INPUTS", jsonl("in.jsonl", noisy(1)))
    monkeypatch.setenv("OCP_STREAM_ALPHA", "0.1,0.3")
    assert [record["alpha"] for record in cli("run").records] == [0.1, 0.3]
    assert [record["alpha"] for record in cli("run", "--alpha=0.2").records] == [0.2]
    monkeypatch.setenv("OCP_STREAM_SIDES", "both")
    assert "OCP_STREAM_SIDES" in cli("run").refusal(2)


def test_help_imports_nothing_heavy():
    probe = "import sys, ocp_stream.cli._main as cli; cli.build_parser(); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", probe], text=True).split()
    assert not {"numpy", "numba", "river", "bytewax"} & set(modules)


@pytest.mark.parametrize("header", ["", "y,y_pred\n"])
def test_a_lone_line_on_a_pipe_does_not_wait_for_more(header):
    with started("run", "-", stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        for seq in range(3):
            line = "2,1" if header else GOOD.decode()
            print(header * (seq == 0) + line, file=process.stdin, flush=True)
            assert json.loads(process.stdout.readline())["seq"] == seq
        process.stdin.close()
        assert finished(process).status == 0


def test_gzip_on_standard_input():
    assert len(command("run", "-", input=gzip.compress(b"y;y_pred\n1,5;2\n3;4\n")).records) == 2


def test_a_closed_pipe_and_a_full_disk_are_one_line():
    with started("run", jsonl("in.jsonl", noisy(20_000)), stdout=subprocess.PIPE) as process:
        process.stdout.close()
        assert "closed the pipe" in finished(process).refusal()
    if Path("/dev/full").exists():
        assert "No space left" in command("run", "in.jsonl", "--intervals", "/dev/full").refusal()


def test_a_terminal_gets_a_progress_bar():
    ours, theirs = pty.openpty()
    arguments = ["run", jsonl("in.jsonl", noisy(500)), "--intervals", "out.jsonl"]
    termios.tcsetwinsize(theirs, (24, 80))
    subprocess.run([*COMMAND, *arguments], stderr=theirs, check=True, timeout=180)
    assert b"records/s" in os.read(ours, 65_536)
