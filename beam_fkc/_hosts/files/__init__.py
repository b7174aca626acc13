"""The host for a bounded run on files. It works in this process, in bounded memory, without Beam.

job.py      reads the files, drives an operator for each key, and writes the outputs
sorting.py  puts each key's points in order: as they come, or else on disk
labels.py   finds each row's nearest center, for --labels
"""
