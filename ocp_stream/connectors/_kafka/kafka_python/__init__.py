"""The kafka-python client."""

from ocp_stream.connectors._kafka.kafka_python.admin import Group, Inspector, topic_limit
from ocp_stream.connectors._kafka.kafka_python.messages import Consumer, Producer

__all__ = ["Consumer", "Group", "Inspector", "Producer", "topic_limit"]
