"""The names under which Bytewax stores things. Renaming a step would silently drop its state."""

#: The steps of the operators, and the key of those that have but one.
JOIN_STEP, SHARD_STEP, SEGMENT_STEP, FLEET_STEP, ONLY_KEY = "ids", "shards", "slot_{}", "fleet", ""
#: The one part of the source, and that of a file's sink.
SOURCE_PART, FILE_PART = "inputs", "file"
#: The command's dataflow, and its other steps. The last two have a key for each process.
FLOW, INPUT_STEP, OUTPUT_STEP, REJECTED_STEP = "ocp_stream", "input", "write_{}", "keep_rejected"
ALERTS_STEP = "send_pages"
READ_STEP, STORE_STEP = "read", "store"
