"""The confluent-kafka client."""

from ocp_stream._kafka.confluent.admin import broker_setting, create_topic, replicas, topic_setting
from ocp_stream._kafka.confluent.group import Group
from ocp_stream._kafka.confluent.messages import Consumer, Inspector
from ocp_stream._kafka.confluent.producers import Producer, Transactions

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
