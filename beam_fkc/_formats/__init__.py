"""Reads and writes files and messages, for every host. Only a remote path needs Beam.

What the formats share:

    storage.py        local and remote paths, and files that appear whole or not at all
    record_file.py    what the reader of any file format offers
    column_types.py   the types of an input's columns, and the way back to them from JSON
    sorting.py        sorting in bounded memory, for whole output files

One for each format of input:

    text/             CSV, JSON and GeoJSON
    avro/             Avro schemas, container files and bare datums
    columnar.py       what the formats of Arrow's columns share
    parquet.py        Parquet
    arrow.py          Feather, Arrow's stream, and NumPy's arrays
    workbook.py       Excel's workbooks

What hosts call:

    read/             from paths to Arrow tables
    whole_table.py    files as one table in memory, and its chosen rows as a file
    balance_file.py   the quotas of --balance FILE
    write/            summaries, rejects and labels as files
    messages/         a broker's messages, decoded and encoded
"""
