"""Kafka in the command's own process, through confluent-kafka."""
