"""The benchmarks, one after another. ``make bench`` runs this."""

import subprocess
import sys
from pathlib import Path

SCRIPTS = (
    "lean.py",
    "versus_pymor.py",
    "compiled_linear.py",
    "compiled_in_time.py",
    "compiled_nonlinear.py",
    "ranks.py",
    "krylov.py",
    "large.py",
    "trust.py",
    "in_time.py",
    "descriptors_in_time.py",
    "eigenvalues.py",
    "nonlinear.py",
    "nonlinear_published.py",
    "nonlinear_pymor.py",
    "time_loops.py",
)

if __name__ == "__main__":
    for script in SCRIPTS:
        print(f"\n== python benchmarks/{script}", flush=True)
        subprocess.run([sys.executable, Path(__file__).with_name(script)], check=True)
