"""Run the benchmarks named, or all, and print a Markdown table. Run nothing else meanwhile."""

import sys
from importlib import import_module

BENCHMARKS = (
    "cavity",
    "channel",
    "marching",
    "flow",
    "forcing",
    "moving",
    "steady",
    "heat",
    "real_heat",
    "heat_schemes",
    "conjugate",
    "memory",
    "error_bars",
)

if __name__ == "__main__":
    print("| Work | Measured | Target | Notes |\n|---|---|---|---|", flush=True)
    missed = False
    for name in sys.argv[1:] or BENCHMARKS:
        for row in import_module(name).rows():
            print(row, flush=True)
            missed |= not row.met
    sys.exit(missed)
