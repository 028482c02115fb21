"""Avro, Protobuf and JSON Schema in Confluent's framing. All but `settings` needs the extra."""
