"""Decodes Avro into Arrow tables.

schema.py      checks a writer's schema, and finds the Arrow column of each field
decoders.py    decodes blocks of records: by columns where it can, and else by rows
container.py   reads a container file, block by block
datums.py      decodes the bare records of messages, and sets the bad ones apart
"""
