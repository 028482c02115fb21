"""What the process that tests/forks.py forks from has done beforehand. It must start no thread."""

import gc
import importlib

gc.disable()
for module in (
    "bytewax.run",
    "ocp_stream._kafka.confluent",
    "ocp_stream._kafka.kafka_python",
    "ocp_stream._service.dataflow.run",
    "ocp_stream._service.metrics",
    "ocp_stream._service.run",
    "ocp_stream.cli._main",
    "tests.forks",
):
    importlib.import_module(module)
helpers = importlib.import_module("tests.helpers")
helpers.Fleet().feed(helpers.noisy(3))  # Numba imports most of itself only now.
gc.freeze()
gc.enable()
