"""Which column is which field, for files of every format, frames and topics alike."""
