"""The packed Kafka reader, and the steps that decode what either reader gives."""
