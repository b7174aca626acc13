"""The host for a pipe, a growing file or Kafka. It works in this process, without Beam.

source -> LiveRun -> LiveKeys (a KeyOperator for each key) -> sinks, and a commit of the state

job.py           opens a job's state, sinks and source, and tells the user how the run goes
run.py           the loop that reads, summarises, writes and commits
keys.py          the keys' operators, stores and timers
ports.py         what the loop needs of a source and of a sink
lines.py         JSON lines as a source; follow.py feeds it from a file that grows
topics.py        opens a job's Kafka topics, with the client in kafka/
sinks.py         chooses each output's sink; output_files.py has those that are files
state.py         the state folder, and its commits
seam.py          what a run takes over from a backfill, and the records that both have
prometheus.py    the metrics of --metrics-port
"""
