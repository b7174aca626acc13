"""The three ways to drive a `KeyOperator`, and the one description of a job that they all take.

    job.py      the `Job`: what to read, ask and write; its checks, its settings, and its host
    beam/       the host for Beam's runners, and the `FairCenters` transform
    files/      the host for a bounded run on files, in this process and without Beam
    live/       the host for a pipe, a growing file or Kafka, in this process and without Beam

Each host has a `job.py` with one `run(job)`. `backfill.py` has one too: it reads as the host for
files does, and leaves a live run's state. They share:

    places.py   the kinds of input and output, and the check that an output does no harm
    patterns.py the columns that a pattern takes on a stream
    status.py   the messages and the line of progress on standard error
    closing.py  the report at the end of a run
    secrets.py  the passwords that no message may show
"""
