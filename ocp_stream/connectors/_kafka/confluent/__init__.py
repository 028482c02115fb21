"""The confluent-kafka client."""

from ocp_stream.connectors._kafka.confluent.admin import create_topic, topic_setting
from ocp_stream.connectors._kafka.confluent.group import Group
from ocp_stream.connectors._kafka.confluent.messages import Consumer, Inspector
from ocp_stream.connectors._kafka.confluent.producers import Producer, Transactions

__all__ = [
    "Consumer",
    "Group",
    "Inspector",
    "Producer",
    "Transactions",
    "create_topic",
    "topic_setting",
]
