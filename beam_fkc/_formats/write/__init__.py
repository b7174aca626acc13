"""Turns a run's results into the bytes of files.

summaries.py     encodes summaries and rejects as JSON and Avro, and reads every version back
center_rows.py   lays a summary out as a table, with a row for each center
csv_text.py      spells values as CSV, with a guard against formulas
labels.py        lays labels out as a table, and writes those of files and of a stream
outputs.py       picks an output's format by its name, and writes CSV and Parquet
"""
