"""Limits on input, all far above real use."""

MAX_RECORD_BYTES = 1 << 20
MAX_RECORDS_IN_A_MESSAGE = 100_000
MAX_KEY_BYTES = 1024
MAX_TS_CHARS = 256
MAX_ID_CHARS = 256
MAX_HORIZON = 1_000_000
MAX_PAYLOAD_CHARS = 2048  # Of the copy in an error record.
