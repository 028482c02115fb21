"""Kafka, through either client."""
