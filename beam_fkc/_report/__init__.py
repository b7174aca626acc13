"""Draws a file of summaries, or the summary of a table, on one self-contained HTML page.

summaries.py   picks the summaries that fit on a page, and checks the flags against them
points.py      finds the plot's plane, and samples each window's points from the input
balance.py     restates the summaries of a run with `balance`, by attribute
page.py        puts the data into page.html, with page.css and page.js, which draws it
"""
