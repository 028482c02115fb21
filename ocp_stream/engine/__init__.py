"""Private: many series at once, in arrays. It knows nothing of Bytewax or Kafka."""

__all__: list[str] = []
