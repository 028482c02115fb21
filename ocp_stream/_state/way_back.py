"""How many runs must be taken back before a restated outcome can be learned."""

from ocp_stream._state.checkpoint import Checkpoint
from ocp_stream._state.folder import StateFolder
from ocp_stream.engine import _series
from ocp_stream.engine._results import Restated
from ocp_stream.engine._settings import Settings
from ocp_stream.records._fields import brief


def way_back(folder: StateFolder, settings: Settings, restated: Restated) -> str | None:
    """Advice that names the run which brought the first value. None if the folder cannot tell."""

    def has_outcome(checkpoint: Checkpoint, settings: Settings) -> bool:
        shards = folder.shards(checkpoint, settings)
        engine = shards.restored(shards.shard_of(restated.key))
        return _series.has_outcome(engine, restated.key, restated.time)

    if not has_outcome(folder.load(settings), settings):
        return None
    oldest = f"the oldest, for {brief(restated.key)} at {restated.ts},"
    for count, run in enumerate(reversed(folder.history.without_refused().runs), 1):
        earlier = run.settings and Settings.from_identity(run.settings)
        if not (earlier and has_outcome(folder.before(run, earlier), earlier)):
            times = {1: "once", 2: "twice"}.get(count, f"{count} times")
            return (
                f"{oldest} first came with {run.description!r}. To correct it, run "
                f"`ocp-stream state {folder.path} --undo` {times}, and give corrected files"
            )
    return (
        f"{oldest} first came before the runs that --undo can take back. To correct it, learn the "
        f"series anew after `ocp-stream state {folder.path} --forget KEY`"
    )
