"""State in which forecasts and outcomes wait for their ids, and some ids are settled."""

import contextlib
import json
import os
from pathlib import Path

from tests.helpers import command, jsonl

FLAGS = ["--id-col", "id", "--state", "state"]


def forecast(number):
    return {"key": f"s{number % 2}", "id": f"r{number}", "ts": number, "y_pred": 10.0 + number}


def outcome(number):
    return {"id": f"r{number}", "y": 11.5 + number % 3}


BEFORE = [*map(forecast, range(8)), *map(outcome, (3, 0, 9))]
AFTER = [*map(outcome, (0, 7, 2)), forecast(3), forecast(9)]


def write(folder):
    os.mkdir(folder)
    with contextlib.chdir(folder):
        assert command("run", jsonl("in.jsonl", BEFORE), *FLAGS).status == 0
        whole = command("run", jsonl("in.jsonl", BEFORE + AFTER), *FLAGS[:2]).records
        os.remove("in.jsonl")
        Path("expected.json").write_text(json.dumps({"intervals": whole[-5:]}) + "\n")
