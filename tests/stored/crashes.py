"""State folders as a release left them when it was killed, or could not publish its output.

Each `write` takes the command of that release. All go on to the output that `write_killed` keeps.
"""

import contextlib
import json
import os
import subprocess
import time
from pathlib import Path

from tests.helpers import eventually, jsonl, line_count
from tests.stored import errors

STORED_AT, KILLED_AT, END = 40, 50, 60
FLAGS = ["--state", "state", "--intervals", "intervals.jsonl"]


def topic_of(folder):
    """Each has its own, since the tests share a broker."""
    name = Path(folder).name
    return "stored-intervals" if name == "format-2-unpublished" else name


def records(start, stop):
    for t, error in enumerate(errors(start, stop), start):
        yield {"key": "paired", "ts": t, "residual": error}
        yield {"key": "late", "ts": t, "y": error}
        yield {"key": "late", "ts": t + 2, "y_pred": 0}


def untidy_rows(start, stop):
    """The first two are one series to a reader that tidies keys, and so are the next two."""
    for t, error in enumerate(errors(start, stop), start):
        keys = ["a  1", *["a 1"] * (t % 2), "b 1", *["b  1"] * (t % 2), "c  1"]
        yield from (f"{key},{t},{error * len(key)}\n" for key in keys)


def write_expected(command):
    unbroken = [*command, "run", jsonl("in.jsonl", records(0, END)), "--sort", "never"]
    lines = subprocess.run(unbroken, check=True, stdout=subprocess.PIPE).stdout.splitlines()
    Path("expected.json").write_text(json.dumps({"intervals": [*map(json.loads, lines)]}) + "\n")
    os.remove("in.jsonl")


def write_killed(folder, command):
    """The output goes further than the last snapshot."""
    os.mkdir(folder)
    with contextlib.chdir(folder):
        write_expected(command)
        service = [*command, "run", "-", *FLAGS, "--snapshot-every", "10s"]
        with subprocess.Popen(service, stdin=subprocess.PIPE, text=True) as process:
            for start, stop, pause in ((0, STORED_AT, 12), (STORED_AT, KILLED_AT, 0)):
                before = line_count("intervals.jsonl")
                print(*map(json.dumps, records(start, stop)), sep="\n", file=process.stdin)
                process.stdin.flush()
                eventually(lambda before=before: line_count("intervals.jsonl") > before)
                time.sleep(pause)
            process.kill()


def write_unpublished(folder, command, kafka):
    """The topic refuses every record as too large, so all output waits in the folder."""
    os.mkdir(folder)
    with contextlib.chdir(folder):
        target = kafka.url(kafka.topic(1, topic_of(folder), max_message_bytes=100))
        run = [*command, "run", jsonl("in.jsonl", records(0, STORED_AT)), "--sort", "never"]
        run += ["--intervals", target, "--state", "state", "--exactly-once"]
        assert subprocess.run(run).returncode == 1 and any(Path("state").glob("output-*"))
        os.remove("in.jsonl")


def write_offsets(folder, command, kafka):
    """A topic has been read up to its end."""
    os.mkdir(folder)
    with contextlib.chdir(folder):
        source = kafka.produce(kafka.topic(1, topic_of(folder)), records(0, STORED_AT))
        subprocess.run([*command, "run", kafka.url(source), "--until-end", *FLAGS[:2]], check=True)


def write_untidy(folder, command):
    os.mkdir(folder)
    with contextlib.chdir(folder):
        Path("in.csv").write_text("".join(["key,ts,residual\n", *untidy_rows(0, STORED_AT)]))
        subprocess.run([*command, "run", "in.csv", "--state", "state"], check=True)
        os.remove("in.csv")
