"""Turns the paths that a user gives into Arrow tables. Start at `survey.survey`.

listing.py   finds the files that paths and patterns stand for
content.py   gets a file's bytes out of their compression or archive
opening.py   picks the reader of a file's format, and numbers its rows
survey.py    finds what holds for all rows before a run, and then reads them
"""
