"""The runbook's way to send a rejected message again."""

import json
import shlex
import subprocess
import sys
from pathlib import Path

from tests.helpers import ROOT, jsonl, read_jsonl
from tests.manual import blocks

(COMMANDS,) = (text for text in blocks(ROOT / "docs/runbook.md", "text") if "resend.py" in text)
AS_IT_WAS, MENDED = COMMANDS.splitlines()


def test_an_error_record_is_enough_to_send_its_message_again(cli, real_kafka):
    kafka, source = real_kafka, real_kafka.topic(2)
    long = json.dumps({"note": "é" * 3000, "ts": 1, "y": 2, "y_pred": 3}).encode()
    messages = [(b"a", b'{"ts":1,"y":1,"y_pred":1}'), (b"b", long)]
    kafka.produce(source, [*messages, (b"a", b'{"ts":2,"y":"l2","y_pred":1}')], partition=0)
    run = ["run", kafka.url(source), "--until-end", "--state", "state", "--errors", "errors"]

    def resend(command, error):
        _, script, *words, _, name = shlex.split(command.replace("localhost:9092", kafka.address))
        given = Path(jsonl(name, [error, error])).read_text()
        words = [sys.executable, ROOT / script, *words]
        return subprocess.run(words, input=given, capture_output=True, text=True)

    assert len(cli(*run, "--max-series", 1).records) == 1
    crowded, misspelt = sorted(read_jsonl("errors"), key=lambda own: own["position"]["offset"])
    assert "was cut" in resend(MENDED, crowded).stderr
    assert json.loads(resend(AS_IT_WAS, crowded).stdout) == crowded["position"]
    again = kafka.messages(source)[3:]
    assert [(own.key(), own.value(), own.partition()) for own in again] == [(b"b", long, 0)]
    assert [(own["key"], own["y"]) for own in cli(*run).records] == [("b", 2)]
    kafka.expire(source, 3)
    assert "no longer has it" in resend(AS_IT_WAS, misspelt).stderr
    mended = misspelt | {"payload": misspelt["payload"].replace('"l2"', "12")}
    assert resend(MENDED, mended).returncode == 0
    assert [(own["key"], own["seq"], own["y"]) for own in cli(*run).records] == [("a", 1, 12)]


def test_a_second_mended_payload_of_a_message_is_not_dropped():
    position = {"topic": "forecasts", "partition": 0, "offset": 7}
    errors = [{"key": key, "position": position, "payload": key} for key in "ab"]
    words = [sys.executable, ROOT / "deploy/resend.py", "", "--mended"]  # It needs no broker.
    given = Path(jsonl("chosen.jsonl", errors)).read_text()
    done = subprocess.run(words, input=given, capture_output=True, text=True, timeout=20)
    assert done.returncode == 1 and "has two payloads" in done.stderr and not done.stdout
