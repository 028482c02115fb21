"""Rejected records that have no output are kept in the state folder."""

import json
import os
import subprocess
from pathlib import Path

from ocp_stream._state import rejected
from tests.helpers import command, eventually, jsonl, line_count, noisy, read_jsonl, started

KEPT = "state/rejected.jsonl"
RECORDS = [{**r, "y": "junk"} if i % 2 else r for i, r in enumerate(noisy(3600, keys=45))]


def as_an_output(cli, path):
    assert cli("run", path, "--errors", "errors.jsonl", "--overwrite").status == 0
    return read_jsonl("errors.jsonl")


def test_they_are_kept_over_restarts_and_in_a_cluster_and_the_summary_says_where(cli):
    first = cli("run", jsonl("in.jsonl", RECORDS[:1000]), "--state", "state")
    second = command("run", jsonl("in.jsonl", RECORDS), "--state", "state", "--processes", 2)
    assert first.summary("errors") == second.summary("errors") == f"kept in {KEPT}"
    kept = sorted(read_jsonl(KEPT), key=lambda error: error["position"]["line"])
    assert len(kept) == 1800 and kept == as_an_output(cli, "in.jsonl")
    assert cli("run", "in.jsonl", "--state", "state").status == 0 and line_count(KEPT) == 1800


def test_nothing_is_kept_beside_an_output_or_without_a_rejection(cli):
    assert "errors" not in cli("run", jsonl("good.jsonl", noisy(9)), "--state", "state").err
    assert cli("run", jsonl("in.jsonl", RECORDS), "--state", "state", "--errors", "e").status == 0
    assert not os.path.exists(KEPT)


def test_a_crash_leaves_none_twice_and_none_cut_short(cli):
    arguments = ["run", jsonl("in.jsonl", RECORDS[:100]), "--state", "state"]
    assert cli(*arguments).status == 0
    flags = ["--state", "state", "--snapshot-every", "1h"]
    with started("run", "-", *flags, stdin=subprocess.PIPE) as process:
        print(*map(json.dumps, RECORDS[100:200]), sep="\n", file=process.stdin, flush=True)
        eventually(lambda: line_count(KEPT) == 100)
    os.truncate(KEPT, os.path.getsize(KEPT) - 5)
    jsonl("in.jsonl", RECORDS[:200])
    assert cli(*arguments).status == 0 and read_jsonl(KEPT) == as_an_output(cli, "in.jsonl")


def test_the_oldest_go_once_the_limit_is_reached(cli, monkeypatch):
    monkeypatch.setattr(rejected, "FILE_BYTES", 20_000)
    for end in (2000, 2010, 3600):
        outcome = cli("run", jsonl("in.jsonl", RECORDS[:end]), "--state", "state")
        files = [Path("state/rejected-older.jsonl"), Path(KEPT)]
        assert 19_000 < files[0].stat().st_size <= 20_000 >= files[1].stat().st_size
        kept = [error for path in files for error in read_jsonl(path)]
        assert kept == as_an_output(cli, "in.jsonl")[-len(kept) :]
    assert "the newest are kept" in outcome.summary("errors")


def test_a_backup_has_them_all_and_goes_on_with_them(cli, monkeypatch):
    monkeypatch.setattr(rejected, "FILE_BYTES", 2**16)

    def kept_in(folder):
        return [Path(folder, name).read_bytes() for name in (rejected.OLDER, rejected.NEWEST)]

    assert cli("run", jsonl("in.jsonl", RECORDS[:1000]), "--state", "state").status == 0
    assert cli("state", "state", "--backup", "copy").status == 0
    assert kept_in("copy") == kept_in("state")
    for folder in ("state", "copy"):
        assert cli("run", jsonl("in.jsonl", RECORDS[:1010]), "--state", folder).status == 0
    assert kept_in("copy") == kept_in("state")


def test_a_first_run_that_used_nothing_keeps_them_until_it_is_tried_again(cli):
    arguments = ["run", jsonl("in.jsonl", [{"load": 1, "fc": 2}] * 9), "--state", "state"]
    for _ in range(2):
        outcome = cli(*arguments)
        assert "no record was usable" in outcome.refusal() and KEPT in outcome.summary("errors")
        assert line_count(KEPT) == 9
    assert len(cli(*arguments, "--y-col", "load", "--pred-col", "fc").records) == 9
    assert line_count(KEPT) == 0


def test_the_file_comes_back_after_it_was_deleted():
    kept = rejected.RejectedRecords(Path(), None)
    kept.write_batch([b"first\n"])
    Path(rejected.NEWEST).unlink()
    kept.write_batch([b"second\n"])
    kept.close()
    assert Path(rejected.NEWEST).read_text() == "second\n"
