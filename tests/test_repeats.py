"""A finite run can be repeated, and taken back."""

import contextlib
import gzip
import itertools
import json
import logging
import os
import shutil
import signal
import subprocess
from pathlib import Path

import pandas as pd
import pytest

from ocp_stream import Calibrator
from ocp_stream._errors import StreamError
from ocp_stream._files import sink
from ocp_stream._service.outputs import STREAMS
from ocp_stream._state.history import KEPT_RUNS
from ocp_stream.engine import _ledger
from tests.helpers import (
    ROOT,
    by_key,
    command,
    eventually,
    fingerprint,
    finished,
    jsonl,
    line_count,
    noisy,
    read_jsonl,
    started,
)
from tests.test_engine import mixed_stream

RECORDS = noisy(600)
STATE = ("--state", "state")


def day(number, only=("key", "ts", "y", "y_pred"), name=None):
    """A file with some fields of twenty hours of three series."""
    records = RECORDS[60 * number : 60 * (number + 1)]
    name = name or f"{'-'.join(only[2:])}-{number}.jsonl"
    return jsonl(name, [{field: record[field] for field in only} for record in records])


def forecasts(number, name=None):
    return day(number, ("key", "ts", "y_pred"), name)


def outcomes(number, name=None):
    return day(number, ("key", "ts", "y"), name)


def read(path):
    return Path(path).read_bytes()


@pytest.fixture
def run(cli):
    def call(*arguments):
        outcome = cli("run", *arguments, *(() if "--state" in arguments else STATE))
        assert outcome.status == 0, outcome.err
        return outcome

    return call


@pytest.fixture
def undo(cli):
    def call():
        outcome = cli("state", "state", "--undo")
        assert outcome.status == 0, outcome.err
        return outcome.out

    return call


@pytest.fixture
def shown(cli):
    return lambda *flags: json.loads(cli("state", "state", *flags).out)


@pytest.mark.parametrize("name", ["out.jsonl", "out.csv", "out.csv.gz", "out.parquet"])
@pytest.mark.parametrize("make", [day, forecasts])
def test_a_repeat_writes_the_same_bytes_wherever_the_first_went(run, shown, make, name):
    run(day(0))
    arguments = [make(1), "--intervals", name]
    run(*arguments)
    first, folder, state = read(name), fingerprint("state"), shown()
    for flags in ([], ["--overwrite"]):
        for vanish in (os.stat, os.remove, lambda path: os.replace(path, "moved")):
            vanish(name)
            run(*arguments, *flags)
            assert read(name) == first and fingerprint("state") == folder
    for _ in range(2):
        run(make(1), "--intervals", f"other-{name}")
        assert read(f"other-{name}") == first and shown() == state
    assert len(run(make(1)).records) == 60


def test_all_streams_are_repeated_from_copies_of_the_inputs(run, driver):
    def outputs(folder):
        os.mkdir(folder)
        return [word for name in STREAMS for word in (f"--{name}", f"{folder}/{name}.csv")]

    jump = [{"key": "j", "ts": i, "y": i % 3 + 900 * (i > 300), "y_pred": 0} for i in range(330)]
    inputs = [jsonl("a.jsonl", [*mixed_stream(1, 900), {"y": "?"}]), jsonl("b.jsonl", jump)]
    run(*inputs, "--max-pending", 3, *outputs("first"))
    os.mkdir("copies")
    copies = [shutil.move(path, "copies") for path in reversed(inputs)]
    run(*copies, "--max-pending", 3, *outputs("again"))
    for name in STREAMS:
        assert read(f"again/{name}.csv") == read(f"first/{name}.csv")
        assert line_count(f"first/{name}.csv") > 1


@pytest.mark.parametrize("lost", [False, True], ids=["in place", "lost"])
def test_a_job_that_appends_is_tried_again_from_its_first_command(run, lost):
    def job(number, *flags):
        for path in (outcomes(number), forecasts(number + 1), day(9, name="other.jsonl")):
            run(path, *flags)

    flags = ["--intervals", "out.csv", "--alarms", "alarms.csv"]
    usual = ["--intervals", "usual.csv", "--state", "usual"]
    for own in (flags, usual):
        run(forecasts(0), *own)
    before = read("out.csv")
    job(0, *flags)
    if lost:
        os.remove("out.csv")
    for _ in range(2):
        job(0, *flags)
    run(outcomes(1), *flags)
    job(0, *usual)
    run(outcomes(1), *usual)
    header = before.splitlines(True)[0]
    assert read("out.csv") == read("usual.csv").replace(before, header if lost else before)


def test_a_repeat_elsewhere_leaves_the_usual_output_to_be_appended_to(run):
    for number in range(2):
        run(day(number), "--intervals", "out.jsonl")
    run(day(0), "--intervals", "copy.jsonl")
    run(day(1))
    run(day(2), "--intervals", "out.jsonl", "--overwrite")
    assert read_jsonl("out.jsonl") == run(jsonl("all", RECORDS[:180]), "--state", "new").records


def test_a_repeat_replaces_no_other_file_unless_told_to(cli, run):
    run(day(0), "--intervals", "a.csv")
    run(day(1), "--intervals", "b.csv")
    others, arguments = read("b.csv"), [day(0), "--intervals", "b.csv", *STATE]
    assert "exists already" in cli("run", *arguments).refusal() and read("b.csv") == others
    run(*arguments, "--overwrite")
    assert read("b.csv") == read("a.csv")


def test_a_file_with_only_a_header_does_not_make_others_with_that_header_ours(cli, run):
    run(forecasts(0), "--expired", "none.csv")
    Path("old.csv").write_bytes(read("none.csv") + b"precious\n")
    assert "exists already" in cli("run", forecasts(1), "--expired", "old.csv", *STATE).refusal()


def test_new_contents_or_flags_make_a_new_run(run, shown):
    run(day(0, name="in"))
    assert run(day(1, name="in")).records[0]["seq"] == 20
    run(forecasts(2), outcomes(1, name="in"))
    both = run(forecasts(2), outcomes(2, name="in")).records
    assert sum(record["y"] is not None for record in both) == 60
    assert run("in", "--max-pending", 9).records == []
    assert shown()["undoable"][0] == "run in" and len(shown()["undoable"]) == KEPT_RUNS


def test_a_repeat_gives_the_levels_of_its_run(run, shown):
    first = run(day(0)).out
    run(day(1), "--alpha", 0.2)
    assert run(day(0)).out == first and shown()["settings"]["alphas"] == [0.2]


def test_a_run_in_several_processes_is_repeated_and_taken_back(run, undo):
    run(jsonl("a", noisy(400, keys=200)))
    before = run(
        later := jsonl("b", noisy(800, keys=200)[400:]), "--state", shutil.copytree("state", "c")
    )
    arguments = ["run", later, *STATE, "--processes", 2]
    first, folder = command(*arguments).records, fingerprint("state")
    assert by_key(command(*arguments).records) == by_key(first) and fingerprint("state") == folder
    undo()
    assert run(later).out == before.out


@pytest.mark.parametrize("appends", [True, False])
@pytest.mark.parametrize("ending", [".csv.gz", ".parquet"])
def test_after_undo_the_corrected_files_give_what_they_would_have(run, undo, appends, ending):
    def play(folder, *numbers):
        for number in numbers:
            name = f"{folder}{'' if appends else number}{ending}"
            run(f"{number}.jsonl", "--intervals", name, "--state", folder)

    for number in range(3):
        day(number, name=f"{number}.jsonl")
    play("right", 0, 1, 2)
    jsonl("1.jsonl", [{**record, "y": 7, "ts": record["ts"] + "Z"} for record in RECORDS[60:130]])
    play("state", 0, 1, 2, 1)
    assert "Took back: run 2.jsonl" in undo()
    said = undo()
    assert "Took back: run 1.jsonl" in said and f"{ending} keeps that run's records" in said
    day(1, name="1.jsonl")
    play("state", 1, 2)
    for right in Path().glob(f"right*{ending}"):
        assert read(right) == read(right.name.replace("right", "state"))


def test_a_restated_outcome_counts_once_the_wrong_one_is_taken_back(run, undo, shown, driver):
    run(day(0))
    run(forecasts(1))
    right = run(outcomes(1), "--state", shutil.copytree("state", "right")).out
    run(jsonl("partial", [{"key": "k0", "ts": RECORDS[60]["ts"], "y": 150}]))
    restating = run(outcomes(1))
    assert "state --undo" in restating.err and restating.out != right
    assert "The next --undo takes back: run partial" in undo()
    undo()
    assert run(outcomes(1)).out == right


def test_the_run_that_migrates_a_folder_is_repeated_and_taken_back(run, undo, shown):
    shutil.copytree(ROOT / "tests/stored/format-2-leaps", "state")
    before = shown("--key", "middle")
    path = jsonl("in", [{"key": "middle", "ts": "2026-01-01", "y": 9, "y_pred": 0}])
    first = run(path).records
    assert len(first) == 1 and run(path).records == first
    assert shown("--key", "middle")["horizons"] != before["horizons"]
    undo()
    assert shown("--key", "middle")["horizons"] == before["horizons"]
    assert run(path).records == first


def test_forecasts_get_their_intervals_after_their_run_is_no_longer_kept(run):
    run(day(0))
    first = run(forecasts(1)).out
    for number in range(KEPT_RUNS):
        run(jsonl("other", [{"key": "other", "ts": RECORDS[3 * number]["ts"], "residual": 1}]))
    again = run(forecasts(1))
    assert "given again" not in again.err and again.out == first


def test_the_first_run_is_taken_back_to_an_empty_state(cli, run, undo, shown, driver):
    run(day(0), "--floor", 1490, "--intervals", "out.jsonl")
    assert "No earlier run" in undo()
    assert (shown()["series"], shown()["settings"], shown()["undoable"]) == (0, None, [])
    assert sorted(os.listdir("state")) == ["ocp-stream.json"]
    assert "no run to take back" in cli("state", "state", "--undo").refusal()
    run(day(0), "--intervals", "out.jsonl")
    assert read_jsonl("out.jsonl") == cli("run", day(0)).records


def test_the_same_run_after_its_undo_is_appended_to(cli, run, undo):
    run(day(0), "--intervals", "out.jsonl")
    undo()
    for number in range(2):
        run(day(number), "--intervals", "out.jsonl")
    assert read_jsonl("out.jsonl") == cli("run", jsonl("all", RECORDS[:120])).records


def test_a_change_of_levels_is_taken_back(run, undo, shown):
    run(day(0), "--alpha", 0.1, "--alpha", 0.3)
    before = shown(), shown("--key", "k1")
    run(day(1), "--alpha", 0.2)
    undo()
    assert (shown(), shown("--key", "k1")) == before


def test_what_was_forgotten_comes_back_only_by_an_undo_that_says_so(cli, run, undo, shown):
    run(day(0))
    first, learned = run(forecasts(1)).records, shown("--key", "k0")
    assert cli("state", "state", "--forget", "k0").status == 0
    again = run(forecasts(1)).records
    assert again[0]["key"] == "k0" and again[0]["upper"] != first[0]["upper"]
    assert shown()["undoable"][1] == "--forget k0" and "--forget k0" in undo()
    assert "had learned again" in undo() and shown("--key", "k0") == learned


def test_a_calibrator_saves_as_one_run_and_warns_of_what_it_had_not_loaded(
    run, undo, shown, caplog, monkeypatch
):
    def warns(calibrator):
        caplog.clear()
        monkeypatch.setattr(logging.getLogger("ocp_stream"), "handlers", [caplog.handler])
        calibrator.save("state")
        return "state --undo" in caplog.text

    fitted = Calibrator().fit(pd.DataFrame(RECORDS[:60]))
    assert not warns(fitted) and not warns(fitted)
    first = run(day(1)).out
    loaded = Calibrator.load("state")
    loaded.update(pd.DataFrame(RECORDS[120:180]))
    assert not warns(loaded)
    run(day(3))
    before = shown("--key", "k0")
    assert warns(loaded) and shown("--key", "k0") != before
    assert "Took back: Calibrator.save" in undo() and shown("--key", "k0") == before
    assert warns(fitted) and run(day(1)).out == first


def test_a_refused_run_is_no_step_to_undo_and_fails_again(cli, run, undo, shown, driver):
    run(day(0))
    before = shown()
    run(day(1))
    Path("cut.gz").write_bytes(gzip.compress(read(jsonl("long", noisy(30_000)[120:])))[:-20])
    for path, cause in (("cut.gz", "cut off"), (jsonl("junk", [{"y": "?"}]), "no record")) * 2:
        for _ in range(2):
            assert cause in cli("run", path, *STATE, "--snapshot-every", "1h").refusal()
        assert len(shown()["undoable"]) == 2
    undo()
    assert shown() == before


def test_a_pipe_is_a_run_if_it_ends_and_a_service_if_it_is_stopped(cli, run, undo, shown):
    run(day(0))
    before = shown()
    assert command("run", "-", *STATE, input=read(day(1))).status == 0
    assert "run -" in undo() and shown() == before
    with started("run", "-", *STATE, "--intervals", "out", stdin=subprocess.PIPE) as process:
        print(json.dumps(RECORDS[60]), file=process.stdin, flush=True)
        eventually(lambda: line_count("out"))
        assert "in use" in cli("state", "state", "--undo").refusal()
        process.send_signal(signal.SIGTERM)
        assert finished(process).status == 0
    assert "service" in cli("state", "state", "--undo").refusal()
    assert shown()["undoable"] == [] and len(list(Path("state").glob("checkpoint-*"))) == 1


def test_topics_read_to_their_end_are_taken_back_unless_published(cli, run, undo, real_kafka):
    source, target = real_kafka.topic(1), real_kafka.topic(1)
    real_kafka.produce(source, RECORDS[:60])
    arguments = [real_kafka.url(source), "--until-end"]
    first = run(*arguments).records
    assert len(first) == 60 and "Took back" in undo() and run(*arguments).records == first
    run(day(1), "--intervals", real_kafka.url(target))
    run(day(1), "--intervals", real_kafka.url(target))
    assert len(real_kafka.records(target)) == 60
    assert "publishes to topics" in cli("state", "state", "--undo").refusal()


@pytest.mark.parametrize("lost", [False, True], ids=["in place", "lost"])
@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
def test_an_interrupted_run_and_its_rest_are_one(cli, run, shown, monkeypatch, lost, name):
    def fail_at_second_batch(self, values, write=sink.FileWriter.write_batch):
        if next(batches):
            raise StreamError("the disk is full")
        write(self, values)

    monkeypatch.setattr("ocp_stream._files.sorter._BATCH_RECORDS", 200)
    arguments, batches = [jsonl("in", RECORDS), "--sort", "always"], itertools.count()
    run(*arguments, "--intervals", f"whole-{name}", "--state", "whole")
    os.mkdir("outputs")
    arguments += ["--intervals", f"outputs/{name}", "--snapshot-every", "0.000001s"]
    with monkeypatch.context() as patch:
        patch.setattr(sink.FileWriter, "write_batch", fail_at_second_batch)
        assert "disk is full" in cli("run", *arguments, *STATE).refusal()
    assert shown()["undoable"] == ["run in (interrupted)"]
    for path in Path("outputs").iterdir() if lost else ():
        path.unlink()
    assert run(*arguments).summary("records") == ("600" if lost else "400")
    assert read(f"outputs/{name}") == read(f"whole-{name}") and os.listdir("outputs") == [name]
    assert shown()["undoable"] == ["run in"]


@pytest.mark.parametrize("name", ["out.jsonl", "out.parquet"])
@pytest.mark.parametrize("step", ["run", "repeat", "undo"])
def test_a_crash_at_any_step_leaves_it_whole_or_undone(cli, run, undo, monkeypatch, step, name):
    def copy_all_first(original):
        def copying(*arguments):
            shutil.copytree(here / "job", here / f"crash-{next(crashes)}")
            return original(*arguments)

        return copying

    def play(*numbers):
        for number in numbers:
            run(day(number), "--intervals", name)

    crashes, here = itertools.count(), Path.cwd()
    os.mkdir("job")
    with contextlib.chdir("job"):
        play(*[0] if step == "run" else [0, 1])
        if step == "repeat":
            os.remove(name)
        with monkeypatch.context() as patch:
            for call in ("replace", "remove") if step == "run" else ("fsync", "replace", "unlink"):
                patch.setattr(os, call, copy_all_first(getattr(os, call)))
            undo() if step == "undo" else play(1)
        play(1, 2)
    for number in range(next(crashes)):
        with contextlib.chdir(f"crash-{number}"):
            play(1, 2)
            assert read(name) == read(here / "job" / name)
    assert number >= 2


def test_the_folder_stays_bounded_over_many_runs(run, monkeypatch):
    monkeypatch.setattr(_ledger, "_MOST_OF_A_SERIES", 4)  # So that it is full within these runs.
    sizes, records = [], noisy(20 * 200, keys=200)
    for number in range(20):
        run(jsonl("in", records[200 * number : 200 * (number + 1)]), "--intervals", "out.csv")
        sizes.append(sum(path.stat().st_size for path in Path("state").iterdir()))
    assert sizes[-1] < 1.05 * sizes[KEPT_RUNS + 1] < 1.1 * (KEPT_RUNS + 2) * sizes[0]


HALF, WHOLE = "ts,y_pred,y\n1,4,5\n2,59,6", "ts,y_pred,y\n1,4,5\n2,59,60\n3,7,8\n"


@pytest.mark.parametrize("sort", ["auto", "always"])
@pytest.mark.parametrize("output", ["-", "out.jsonl"])
def test_a_half_written_line_that_looked_whole_is_not_learned(
    cli, run, shown, driver, output, sort
):
    def play(text):
        Path("in.csv").write_text(text)
        return run("in.csv", "--intervals", output, "--sort", sort).records

    play(HALF)
    written, right = play(WHOLE), cli("run", "in.csv").records
    assert play(WHOLE) == written and shown()["undoable"] == ["run in.csv"]
    assert (written if output == "-" else read_jsonl(output)) == right
    assert shown("--key", "")["horizons"][0]["radius"] == right[-1]["next_radius"]


def test_a_half_written_line_under_later_runs_is_refused_until_they_are_undone(cli, run, undo):
    Path("in.csv").write_text(HALF)
    run("in.csv")
    run(day(0))
    Path("in.csv").write_text(WHOLE)
    assert "--undo" in cli("run", "in.csv", *STATE).refusal()
    undo()
    assert run("in.csv").records == cli("run", "in.csv").records
