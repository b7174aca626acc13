"""Run the `beam-fkc` command, for `python -m beam_fkc`."""

from beam_fkc._cli.command import run_process

if __name__ == "__main__":
    run_process()
