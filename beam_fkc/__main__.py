"""`python -m beam_fkc` is the `beam-fkc` command."""

from beam_fkc._cli.process import run_process

if __name__ == "__main__":
    run_process()
