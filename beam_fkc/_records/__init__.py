"""Turns users' records, tables and arrays into checked points, for every entry.

This is the one intake. The operator comes in through `mapping`, and the library through `arrays`,
and both leave the verdict on a table's rows to `validation`. Nothing here does I/O.

    fields        which column plays which part
    column_names  how a name is matched, and how a wrong one is reported
    paths         how a dotted path is found, in a record, a table or a schema
    columns       columns of any type, reduced to a few plain ones
    logical_types what a schema's metadata says that a column means: months, bins and classes
    geometry      points as GIS tools keep them
    values        plain columns as numbers, names, switches and ids
    vectors       columns that hold a whole vector in each cell
    times, dates  columns of times, and the dates that are written as text
    group_names   the one spelling of each group and key
    json_text     values as JSON, for kept columns and dead letters
    validation    a batch of columns to typed values, with a cause for each bad row
    mapping       records and tables to a block of points for each key, and rejects
    few_rows      the same for a few valid records, without Arrow
    origins       where records came from, and the records as they came
    fitting       what is learned from the data: patterns, categories and lengths
    scaling       factors that bring features to comparable units
    measures      a whole table's times and gaps
    choosing      which of a table's columns describe its rows
    arrays        the library's arguments to points
    labels        an array's label columns to its rows' groups, for `balance`
    frames        pandas, polars and Arrow tables to points
    matrices      a matrix of costs from points to sites, and its sites by name
    cost_tables   the same from a table
    containers    plain values out of other libraries' tables, matrices and arrays

The library starts without Arrow, so `arrays` and all that it imports omit it.
"""
