"""The `beam-fkc` command, which turns flags into a job or a page, and failures into one line.

    command.py  `main`: the subcommands, the process, and the exit status
    flags.py    the parser, and the flags that several subcommands share
    config.py   flags from a TOML file
    select.py   `beam-fkc select`: one table, read whole, goes to the library
    run.py      `beam-fkc run`: its flags become a `Job`, which goes to its host
    brokers.py  that subcommand's flags for Kafka, Pub/Sub and the schema registry
    report.py, inspect.py, demo.py  the other subcommands
    worker.py   `beam-fkc-worker`, which a Flink TaskManager starts

Beam, Arrow and numba are imported only once there is work to do, so that `--help` is quick.
"""
