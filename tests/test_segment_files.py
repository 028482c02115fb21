"""The command's snapshots of a shard, and how they are dealt to other shards."""

import json

import numpy as np
import pytest

from ocp_stream._state.files import Disk, StateFiles
from ocp_stream._state.shards import StoredShards
from ocp_stream.engine import _series
from ocp_stream.engine._encoding import decode_snapshot, encode_snapshot
from ocp_stream.engine._engine import Engine
from ocp_stream.engine._routing import Routing
from ocp_stream.engine._segment_files import SegmentFiles
from ocp_stream.engine._settings import Settings
from tests.helpers import Fleet, by_key, edit_checkpoint, jsonl, noisy

SERIES = 10_000
TRAFFIC = {
    "in turn": lambda rng, turn: (np.arange(200) + 200 * turn) % SERIES,
    "at random": lambda rng, turn: rng.choice(SERIES, 200, replace=False),
    "a few often": lambda rng, turn: np.append(np.arange(150), 150 + 40 * turn + np.arange(40)),
}


@pytest.mark.parametrize("traffic", TRAFFIC)
def test_no_snapshot_is_large_and_files_do_not_pile_up(traffic, tmp_path):
    fleet, rng, files = Fleet(), np.random.default_rng(0), StateFiles(Disk(tmp_path), "it")
    snapshots, written = SegmentFiles(fleet.engines[0], files), []

    def feed(numbers):
        return fleet.feed([{"key": str(n), "residual": float(rng.normal())} for n in numbers])

    feed(range(SERIES))
    snapshots.take()
    for turn in range(200):
        feed(TRAFFIC[traffic](rng, turn))
        stored = decode_snapshot(header := snapshots.take())["files"]
        written.append(stored[-1][1])
        files.seal()
        files.tidy()
        assert len(stored) <= 128 and sum(size for _, size in stored) < 3 * SERIES
    assert max(written) < 1000 and np.mean(written) < 400
    assert files.disk.names() == {name for name, _ in stored}
    SegmentFiles(restored := Engine(fleet.settings), files).restore(header)
    states = [
        dict(zip(_series.keys(own), map(bytes, own.table.states), strict=False))
        for own in (restored, fleet.engines[0])
    ]
    assert states[0] == states[1]


def test_series_keep_their_silence_and_their_pending_ids_in_other_shards(cli):
    records = [{**record, "id": i} for i, record in enumerate(noisy(400, keys=40))]
    forecasts = [{**record, "y": None} for record in records]
    outcomes = [{"id": record["id"], "y": record["y"]} for record in records]
    arguments = ["run", "in.jsonl", "--state", "state", "--id-col", "id"]
    jsonl("in.jsonl", forecasts)
    found, settings = cli(*arguments).records, Settings.of()

    def silences(shards):
        engines = list(map(shards.restored, shards))
        return {
            key: int(engine.clock) - int(heard_at)
            for engine in engines
            for key, heard_at in zip(
                _series.keys(engine), engine.table.rows["heard_at"], strict=False
            )
        }

    def deal(checkpoint, folder):
        headers = {
            shard: encode_snapshot(decode_snapshot(encoded) | {"clock": 100.0 * shard})
            for shard, encoded in checkpoint.snapshot.shards.items()
        }
        shards = StoredShards(checkpoint.snapshot._replace(shards=headers), folder.files, settings)
        dealt, before = shards.dealt(Routing.following("murmur2", 8, 3, 16)), silences(shards)
        assert silences(StoredShards(dealt, folder.files, settings)) == before
        assert len(set(before.values())) > 5
        return checkpoint._replace(snapshot=dealt)

    edit_checkpoint(deal)
    assert json.loads(cli("state", "state", "--key", "k7").out)["pending_forecasts"] == 10
    jsonl("in.jsonl", forecasts + outcomes)
    found += cli(*arguments).records
    assert by_key(found) == by_key(Fleet(id_col="id").feed(forecasts + outcomes).intervals)
