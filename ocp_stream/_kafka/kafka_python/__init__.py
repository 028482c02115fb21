"""The kafka-python client."""

from ocp_stream._kafka.kafka_python.admin import (
    Group,
    Inspector,
    broker_setting,
    create_topic,
    replicas,
    topic_setting,
)
from ocp_stream._kafka.kafka_python.messages import Consumer
from ocp_stream._kafka.kafka_python.producers import Producer, Transactions

__all__ = [
    "Consumer",
    "Group",
    "Inspector",
    "Producer",
    "Transactions",
    "broker_setting",
    "create_topic",
    "replicas",
    "topic_setting",
]
