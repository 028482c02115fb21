"""The `ocp-stream` command. Commands import what they need late, so that `--help` is quick."""

from ocp_stream.cli._main import main

__all__ = ["main"]
