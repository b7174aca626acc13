"""Decodes and encodes a broker's messages, for a pipeline and for a live run alike.

framing.py           says how a message names its Avro schema, and reads schemas from files
decoding.py          turns a batch of Avro or JSON messages into Arrow tables
encoding.py          turns summaries and rejects into messages
brokers.py           holds what is particular to Kafka and to Pub/Sub
registry.py          asks a schema registry, and decides what its failures mean
registry_access.py   logs in to the registry, and keeps its secrets out of a job
"""
