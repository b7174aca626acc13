"""Runs a script, or the command, on the package of one checkout, and notes which one it got.

python -P launch.py CHECKOUT NOTES (SCRIPT | beam_fkc) [ARGUMENT...]
"""

import importlib
import os
import runpy
import sys

if __name__ == "__main__":
    _, checkout, notes, *sys.argv = sys.argv
    sys.path.insert(0, checkout)
    # Whatever this process imports from the package later comes from the same folder.
    package = importlib.import_module("beam_fkc")
    with open(notes, "a") as file:
        print(os.getpid(), *package.__path__, file=file)
    run = runpy.run_module if sys.argv[0] == "beam_fkc" else runpy.run_path
    run(sys.argv[0], run_name="__main__")
