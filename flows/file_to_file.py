"""From a file of forecasts to files of intervals and alarms.

python -m bytewax.run "flows.file_to_file:build('in.csv', 'intervals.csv', 'alarms.csv')"
"""

import bytewax.operators as op
from bytewax.dataflow import Dataflow

import ocp_stream.operators as ocp
from ocp_stream import PretrainedUP
from ocp_stream.connectors import FileSink, RecordSource


def build(forecasts: str, intervals: str, alarms: str) -> Dataflow:
    flow = Dataflow("file_to_file")
    batches = op.input("read", flow, RecordSource(forecasts))
    out = ocp.calibrate_batches("ocp", batches, method=PretrainedUP(alpha=0.05))
    op.output("intervals", out.intervals, FileSink(intervals))
    op.output("alarms", out.alarms, FileSink(alarms))
    op.output("errors", out.errors, FileSink("-"))
    return flow
