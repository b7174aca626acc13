"""Reads text files as people and their programs write them.

dialect.py      holds the user's settings, and turns a file's bytes into UTF-8
csv_layout.py   finds a CSV file's delimiter, header and way of quoting
csv_header.py   tells when a header may be data, or have a second row
csv_file.py     reads a CSV file's rows and numbers
json_file.py    reads JSON Lines and JSON arrays, and parses the lines of a stream
geojson.py      turns GeoJSON's features into flat records
"""
