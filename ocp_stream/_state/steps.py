"""Where in Bytewax's database each thing is. Renaming a step would silently drop its state."""

from ocp_stream._files import sink
from ocp_stream._reading import reader as _reader
from ocp_stream.operators._fleet import FLEET_KEY, FLEET_STEP
from ocp_stream.operators._join import JOIN_KEY, JOIN_STEP

FLOW, INPUT_STEP, OUTPUT_STEP = "ocp_stream", "input", "write_{}"
REJECTED_STEP = "keep_rejected"
#: These have a key for each process, and are gathered into the places below before the next run.
READ_STEP, STORE_STEP = "read", "store"


def step_id(step: str) -> str:
    return f"{FLOW}.{step}"


POSITIONS_PLACE = step_id(INPUT_STEP), _reader.PART
REJECTED_PLACE = step_id(REJECTED_STEP), sink.PART
FLEET_PLACE = step_id(FLEET_STEP), FLEET_KEY
JOIN_PLACE = step_id(JOIN_STEP), JOIN_KEY
# No step of the dataflow has these names, so Bytewax only keeps them.
PLACEMENT_PLACE = step_id("placement"), ""
PUBLISHED_PLACE = step_id("published"), ""
BEGINNING_PLACE = step_id("beginning"), ""
