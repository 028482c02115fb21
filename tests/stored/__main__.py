import contextlib
import json
import os
import pickle
import tempfile
from pathlib import Path

from deploy.local_kafka import Broker
from ocp_stream.engine._encoding import FORMAT
from tests.brokers import Kafka
from tests.helpers import COMMAND, THROUGH_BYTEWAX, command, jsonl
from tests.stored import FLAGS, crashes, defaults, drive, extras, ids, jobs, objects, records

folder = Path(__file__).parent / f"format-{FORMAT}"
folder.mkdir()
defaults.write(f"{folder}-defaults")
ids.write(f"{folder}-ids")
extras.write(f"{folder}-extras")
jobs.write(f"{folder}-jobs")
crashes.write_killed(f"{folder}-killed", THROUGH_BYTEWAX)
with tempfile.TemporaryDirectory() as scratch, Broker(Path(scratch)) as broker:
    kafka = Kafka(broker.address, broker)
    crashes.write_unpublished(f"{folder}-unpublished", COMMAND, kafka)
    crashes.write_offsets(f"{folder}-offsets", COMMAND, kafka)
with contextlib.chdir(folder):
    assert command("run", jsonl("in.jsonl", records(0, 300)), *FLAGS).status == 0
    whole = command("run", jsonl("in.jsonl", records(0, 310)), *FLAGS[2:]).records
    os.remove("in.jsonl")
    things = objects()
    for thing in things.values():
        drive(thing, 0, 300)
    Path("objects.pickle").write_bytes(pickle.dumps(things))
    said = {name: drive(thing, 300, 310) for name, thing in things.items()}
    Path("expected.json").write_text(json.dumps({"intervals": whole[-80:], "objects": said}) + "\n")
