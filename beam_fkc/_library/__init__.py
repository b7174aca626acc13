"""Holds the calls that run in the user's own process, with no Beam.

    solve           the centers of one whole set of points
    select          the same for a table, given back as its rows
    evaluate        the score of anyone's choice of a table's rows
    whole_question  the one problem that those three state: points, sites and constraints
    table_question  how the last two read a table and their arguments
    table_rows      a table's rows and its candidates as vectors
    matrix_rows     a table as a matrix of costs, with its sites
    table_quotas    how quotas are matched to a whole table's groups
    table_balance   the same for quotas on several attributes
    sketch          `FairCenterSketch`, for a stream, and `merge`
    summary         `Summary` and `Center`, which all of those return
    space           what the numbers of a summary's vectors stand for, and a plane to draw them on
    views           a summary in words, as a table of centers, and in a notebook
    plot            a summary as a picture
    job_options     how a job read and measured its records, as its summary records that
    released        what the pickles of earlier releases hold
    warm_up         compiles the kernels ahead of time

Each checks its options, has `_records` turn its input into points, and hands those to `_core`.
"""
