"""A contender's side of `harness.in_lockstep`. Peers import it too, so it needs no parpde."""

import os
import sys
import time
from statistics import median

TURNS = 9


def median_seconds(work):
    """Of `work(turn)`, which may return its own timing. Turn 0 warms up, and is not counted."""
    seconds = []
    for turn in range(TURNS + 1):
        began = time.perf_counter()
        seconds.append(work(turn) or time.perf_counter() - began)
        if "BENCH_WAITS" in os.environ:
            print("done", flush=True)
            sys.stdin.readline()
    return median(seconds[1:])
