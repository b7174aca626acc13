"""Avro: schemas, container files, framed messages and output."""
