"""The confluent-kafka client."""

from ocp_stream.connectors._kafka.confluent.admin import topic_limit
from ocp_stream.connectors._kafka.confluent.group import Group
from ocp_stream.connectors._kafka.confluent.messages import Consumer, Inspector, Producer

__all__ = ["Consumer", "Group", "Inspector", "Producer", "topic_limit"]
