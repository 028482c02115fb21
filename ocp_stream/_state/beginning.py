"""Where a run begins to read its topics, stored before it publishes anything.

A crash before the first snapshot then neither moves that place, nor looks like a loss of the state.
"""

from ocp_stream._state import recovery_db
from ocp_stream._state.folder import StateFolder
from ocp_stream._state.steps import BEGINNING_PLACE, POSITIONS_PLACE
from ocp_stream.engine._encoding import decode_snapshot, encode_snapshot
from ocp_stream.records._input import Positions


def load(folder: StateFolder) -> Positions | None:
    """For a folder that has no positions."""
    if folder.manifest is None:
        return None
    with recovery_db.opened(folder.path) as recovery:
        encoded = recovery.get(*BEGINNING_PLACE)
    return encoded and decode_snapshot(encoded, folder.holder)


def store(folder: StateFolder, positions: Positions) -> None:
    with recovery_db.opened(folder.path, write=True) as recovery:
        # Bytewax panics if its source has a snapshot before the first epoch.
        place = POSITIONS_PLACE if recovery.get(*POSITIONS_PLACE) else BEGINNING_PLACE
        recovery.replace({place: encode_snapshot(positions)})


def drop(folder: StateFolder) -> None:
    """After a clean stop, which has either stored positions or asked for a fresh start."""
    with recovery_db.opened(folder.path, write=True) as recovery:
        recovery.delete(*BEGINNING_PLACE)
