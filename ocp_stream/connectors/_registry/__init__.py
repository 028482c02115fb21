"""Avro, Protobuf and JSON Schema in Confluent's framing. Importing any of it needs the extra."""
