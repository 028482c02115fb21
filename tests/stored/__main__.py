import contextlib
import json
import os
import pickle
from pathlib import Path

from ocp_stream.engine._encoding import FORMAT
from tests.helpers import command, jsonl
from tests.stored import FLAGS, defaults, drive, extras, ids, objects, records

folder = Path(__file__).parent / f"format-{FORMAT}"
folder.mkdir()
defaults.write(f"{folder}-defaults")
ids.write(f"{folder}-ids")
extras.write(f"{folder}-extras")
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
