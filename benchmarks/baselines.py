"""The peers in the benchmarks. Each runs alone: `python -m benchmarks.baselines NAME ...`."""

import json
import sys
import uuid
from typing import Any

_OUTPUT_BYTES = 230  # Of an interval record in these benchmarks.


def jackknife() -> Any:
    from river import conf, dummy, stats

    return conf.RegressionJackknife(dummy.StatisticRegressor(stats.Mean()))


def jackknife_step(model: Any, record: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    model = model or jackknife()
    interval = model.predict_one({}, with_interval=True)
    model.learn_one({}, record["y"] - record["y_pred"])
    lower, upper = record["y_pred"] + interval.lower, record["y_pred"] + interval.upper
    return model, {**record, "lower": lower, "upper": upper}


def json_copy(source: str, target: str) -> None:
    with open(source) as lines, open(target, "w") as out:
        for line in lines:
            out.write(json.dumps(json.loads(line)) + "\n")


def confluent_copy(brokers: str, source: str, target: str, count: str) -> None:
    from confluent_kafka import Consumer, Producer

    common = {"bootstrap.servers": brokers}
    consumer = Consumer(common | {"group.id": target, "auto.offset.reset": "earliest"})
    producer = Producer(common | {"enable.idempotence": True, "linger.ms": 50})
    consumer.subscribe([source])
    left = int(count)
    while left:
        messages = consumer.consume(min(left, 10_000), 1)
        for message in messages:
            producer.produce(target, message.value().ljust(_OUTPUT_BYTES), message.key())
        producer.flush()
        left -= len(messages)


def kafka_python_copy(brokers: str, source: str, target: str, count: str) -> None:
    from kafka import KafkaConsumer, KafkaProducer

    common = {"bootstrap_servers": brokers, "metrics_enabled": False}
    consumer = KafkaConsumer(source, auto_offset_reset="earliest", **common)
    producer = KafkaProducer(linger_ms=50, batch_size=1 << 18, **common)
    left = int(count)
    while left:
        for messages in consumer.poll(1000, 10_000).values():
            for message in messages:
                producer.send(target, message.value.ljust(_OUTPUT_BYTES), message.key)
            left -= len(messages)
        producer.flush()


def avro_loop(brokers: str, source: str, registry: str, count: str) -> None:
    from confluent_kafka import Consumer
    from confluent_kafka.schema_registry import SchemaRegistryClient
    from confluent_kafka.schema_registry.avro import AvroDeserializer
    from confluent_kafka.serialization import MessageField, SerializationContext

    group = {"group.id": uuid.uuid4().hex, "auto.offset.reset": "earliest"}
    consumer = Consumer({"bootstrap.servers": brokers} | group)
    consumer.subscribe([source])
    client, by_topic = (
        SchemaRegistryClient({"url": registry}),
        {"subject.name.strategy.type": "TOPIC"},
    )
    read, context = (
        AvroDeserializer(client, conf=by_topic),
        SerializationContext(source, MessageField.VALUE),
    )
    left = int(count)
    while left:
        for message in consumer.consume(min(left, 10_000), 1):
            read(message.value(), context)
            left -= 1


def stock_bytewax(brokers: str, source: str, target: str, state: str) -> None:
    import bytewax.operators as op
    from bytewax.connectors.kafka import KafkaSink, KafkaSinkMessage, KafkaSource
    from bytewax.dataflow import Dataflow

    flow = Dataflow("stock")
    messages = op.input("in", flow, KafkaSource([brokers], [source], tail=False))
    keyed = op.map("decode", messages, lambda m: (m.key.decode(), json.loads(m.value)))
    intervals = op.stateful_map("jackknife", keyed, jackknife_step)
    encoded = op.map("encode", intervals, lambda kv: KafkaSinkMessage(kv[0], json.dumps(kv[1])))
    op.output("out", encoded, KafkaSink([brokers], target))
    run_with_recovery(flow, state)


def run_with_recovery(flow: Any, folder: Any) -> None:
    from datetime import timedelta
    from pathlib import Path

    from bytewax.recovery import RecoveryConfig, init_db_dir
    from bytewax.testing import run_main

    init_db_dir(Path(folder), 1)
    run_main(
        flow, epoch_interval=timedelta(seconds=1), recovery_config=RecoveryConfig(Path(folder))
    )


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
