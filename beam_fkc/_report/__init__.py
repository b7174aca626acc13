"""Draws a file of summaries on one self-contained HTML page.

summaries.py   picks the summaries that fit on a page, and checks the flags against them
points.py      projects vectors onto the plot, and samples each window's points from the input
page.py        puts the data into page.html, with page.css and page.js, which draws it
"""
