from importlib.util import find_spec

# Flink's tests need the environment that `make test-cluster` fetches for them.
collect_ignore_glob = [] if find_spec("confluent_kafka") else ["test_flink*.py"]
