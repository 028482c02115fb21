"""A whole run of the command: its dataflow, signals, summary and metrics."""
