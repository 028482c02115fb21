"""From a topic of forecasts to topics of intervals, alarms and errors.

python -m bytewax.recovery state 1    # once, in a new folder called state
python -m bytewax.run "flows.kafka_to_kafka:build('localhost:9092')" -r state -s 1 -b 0
"""

import bytewax.operators as op
from bytewax.dataflow import Dataflow

import ocp_stream.operators as ocp
from ocp_stream import PretrainedUP
from ocp_stream.connectors import KafkaSink, RecordSource


def build(brokers: str, prefix: str = "", until_end: bool = False) -> Dataflow:
    topics = f"kafka://{brokers}/{prefix}"
    flow = Dataflow("kafka_to_kafka")
    batches = op.input("read", flow, RecordSource(f"{topics}forecasts", until_end=until_end))
    out = ocp.calibrate_batches("ocp", batches, method=PretrainedUP(alpha=0.05))
    op.output("intervals", out.intervals, KafkaSink(f"{topics}intervals"))
    op.output("alarms", out.alarms, KafkaSink(f"{topics}alarms"))
    op.output("errors", out.errors, KafkaSink(f"{topics}errors"))
    return flow
