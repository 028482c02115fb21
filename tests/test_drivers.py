"""The plain loop and the dataflow give the same bytes, and share one state folder."""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import Fleet, by_key, jsonl, noisy, read_jsonl
from tests.test_engine import mixed_stream

STREAMS = "intervals", "alarms", "pages", "errors", "expired"


def troubled_fleet():
    """Half the series stop early, and the errors of the others then grow together."""
    records, rng = [], np.random.default_rng(0)
    for number, record in enumerate(noisy(24_000, keys=80)):
        if number < 16_000 or number % 2:
            records.append(record | {"y": record["y"] + 900 * rng.normal() * (number > 22_000)})
    return records


def with_ids():
    records = [{**record, "id": number} for number, record in enumerate(noisy(600, keys=30))]
    outcomes = [{"id": record["id"], "y": record["y"]} for record in records[::-2]]
    return outcomes[:50] + [record | {"y": None} for record in records] + outcomes[50:]


CASES = {
    "alarms and pages": (troubled_fleet, ["--stale-after", "1d"], {"alarms", "pages"}),
    "late and bad records": (
        lambda: [*mixed_stream(2, 3000), {"key": "k", "y": "junk"}],
        ["--max-pending", 3, "--sort", "never"],
        {"errors", "expired"},
    ),
    "ties between series": (
        lambda: [
            r | {"key": f"s{n}"}
            for r in (own for own in troubled_fleet() if own["key"] == "k1")
            for n in range(40)
        ],
        ["--max-series", 17],
        {"errors", "pages"},
    ),
    "ids": (with_ids, ["--id-col", "id", "--quantiles", "0.5"], {"intervals"}),
}


@pytest.mark.parametrize("case", CASES)
def test_files_give_the_same_bytes_through_both(cli, case, request):
    def outputs(folder):
        Path(folder).mkdir()
        words = [word for name in STREAMS for word in (f"--{name}", f"{folder}/{name}")]
        outcome = cli("run", "in.jsonl", *flags, *words, "--state", f"{folder}/state")
        assert outcome.status == 0, outcome.err
        lines = outcome.err.replace(f"{folder}/state", "state").splitlines()
        summary = [line for line in lines if "ocp-stream: " not in line]
        files = {name: Path(folder, name).read_bytes() for name in STREAMS}
        return files, summary, cli("state", f"{folder}/state").out

    make, flags, filled = CASES[case]
    jsonl("in.jsonl", make())
    by_loop = outputs("loop")
    request.getfixturevalue("through_bytewax")
    assert outputs("dataflow") == by_loop and all(map(by_loop[0].get, filled))
    if case == "alarms and pages":
        alarms = read_jsonl("loop/alarms")
        assert sum(alarm["kind"] == "stale" for alarm in alarms) == 40
        assert {alarm["scope"] for alarm in alarms} == {"series", "fleet"}


def test_one_folder_goes_from_files_to_a_topic_and_back(cli, kafka):
    records = noisy(900, keys=30)
    topic = kafka.url(kafka.produce(kafka.topic(), records[300:600]))
    found = []
    for words in (
        [jsonl("a.jsonl", records[:300])],
        [topic, "--until-end"],
        [jsonl("b.jsonl", records[600:])],
        [topic, "--until-end"],
    ):
        found += cli("run", *words, "--state", "state").records
        kinds = {path.name.partition("-")[0] for path in Path("state").iterdir()}
        assert kinds == {"ocp", "checkpoint", "series"}
    assert by_key(found) == by_key(Fleet().feed(records).intervals)
    assert json.loads(cli("state", "state").out)["format"] == 3
