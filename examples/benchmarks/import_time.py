"""Time what ``import sknnx`` adds to ``import sklearn.neighbors``, in fresh processes.

A first, untimed run leaves bytecode for both in a temporary folder, as installing does.
"""

import argparse
import os
import subprocess
import sys
from statistics import median
from tempfile import TemporaryDirectory

PROGRAM = """
from time import perf_counter
start = perf_counter()
import sklearn.neighbors
middle = perf_counter()
import sknnx
print(middle - start, perf_counter() - middle)
"""


def time_imports(bytecode: str) -> tuple[float, float]:
    """Seconds for scikit-learn's import, and then for ours."""
    environment = {
        **os.environ,
        "PYTHONPYCACHEPREFIX": bytecode,
        "PYTHONDONTWRITEBYTECODE": "",
    }
    command = [sys.executable, "-P", "-c", PROGRAM]
    theirs, ours = subprocess.check_output(command, env=environment).split()
    return float(theirs), float(ours)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=7)
    rounds = parser.parse_args().rounds
    with TemporaryDirectory() as folder:
        runs = [time_imports(folder) for _ in range(rounds + 1)][1:]
    shares = [ours / theirs for theirs, ours in runs]
    print(f"import sklearn.neighbors: {median(run[0] for run in runs):.3f} s")
    print(f"import sknnx adds {median(run[1] for run in runs):.3f} s")
    print(f"share: {median(shares):.3f} ({min(shares):.3f} to {max(shares):.3f})")
