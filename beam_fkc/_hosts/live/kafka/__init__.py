"""Reads and writes Kafka in this process, through confluent-kafka.

source      a topic as the source of a live run, and where reading starts
partitions  decodes each partition's messages, and merges them by time
sink        a topic as an output
client      first contact, outages, and questions to the brokers
settings    users' settings, by Java's names or librdkafka's
"""
