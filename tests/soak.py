"""Signal and kill runs at random moments, resume them, and compare with unbroken runs.

    python tests/soak.py [SIGNALS [SEED]]

Each case of tests/cases is run to its end through many lives of `parpde run --restart`. It fails if
a process lingers, a visible file is damaged, or a result differs. It needs Linux.
"""

import json
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
import tomllib
from collections import Counter
from contextlib import suppress
from itertools import cycle
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np

import parpde

CASES = sorted((Path(__file__).parent / "cases").glob("*.toml"))
SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT, signal.SIGKILL)
PATIENCE, MOST_LIVES = 60, 12
MARK = "PARPDE_SOAK"


class Fault(Exception):
    pass


def processes(out):
    """The role of each live process of a run, by its number."""
    found = {}
    for folder in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            variables = (folder / "environ").read_bytes().split(b"\0")
            if f"{MARK}={out}".encode() in variables:
                is_ours = b"parpde" in (folder / "cmdline").read_bytes().split(b"\0")[1:4]
                is_starter = is_ours and b"PARPDE_LAUNCHED=1" not in variables
                found[int(folder.name)] = (
                    "command" if is_starter else "rank" if is_ours else "launcher"
                )
    return found


def start(case, out, ranks, checkpoint_every):
    line = [sys.executable, "-m", "parpde", "run", case, "--out", out, "--restart", "-n", ranks]
    line.append(f"--set=output.checkpoint_every={checkpoint_every}")
    with out.with_suffix(".log").open("a") as log:
        environment = os.environ | {MARK: str(out)}
        return subprocess.Popen(list(map(str, line)), env=environment, stdout=log, stderr=log)


def wait_for_all(job, out):
    deadline = time.monotonic() + PATIENCE
    while job.poll() is None or processes(out):
        if time.monotonic() > deadline:
            left = processes(out)
            for number in left:
                with suppress(ProcessLookupError):
                    os.kill(number, signal.SIGKILL)
            raise Fault(f"hung: {sorted(left.values())}")
        time.sleep(0.02)
    return job.returncode


def wait_for_a_moment(job, out, dice):
    """Returns its name."""

    def until(condition, pause):
        while job.poll() is None and not condition():
            time.sleep(pause)

    def log_size():
        return (out / "run.log").stat().st_size if (out / "run.log").exists() else 0

    moment, before = dice.choice(["start-up", *["steps"] * 2, *["output"] * 3]), log_size()
    if moment == "start-up":
        time.sleep(dice.uniform(0, 1.5))
        return moment
    until(lambda: log_size() != before, 0.002)
    time.sleep(dice.expovariate(1 / 0.03))
    if moment == "output":
        until(lambda: any(out.glob("*/.*.partial")), 0.0002)
    return moment


def harass(job, out, dice, counts):
    """Some signals in quick succession, so that later ones land while the run is stopping."""
    moment = wait_for_a_moment(job, out, dice)
    for _ in range(dice.randint(1, 8)):
        if not (live := processes(out)):
            return
        (target,) = dice.choices(list(live), [2 if role == "rank" else 1 for role in live.values()])
        (number,) = dice.choices(SIGNALS, (3, 3, 2, 2))
        with suppress(ProcessLookupError):
            os.kill(target, number)
            with out.with_suffix(".log").open("a") as log:
                print(f"soak: {number.name} to {live[target]} {target}, in {moment}", file=log)
            counts.update(["signals", number.name, f"to a {live[target]}", f"in {moment}"])
        time.sleep(dice.expovariate(1 / 0.01))


def require_sound_files(out):
    for path in out.rglob("[!.]*.*"):
        try:
            if path.suffix == ".h5":
                with h5py.File(path) as file:
                    file.visititems(lambda _, item: _require_finite(item))
            elif path.suffix == ".csv":
                text = path.read_text()
                assert text.endswith("\n") and len({n.count(",") for n in text.splitlines()}) == 1
            elif path.suffix == ".xdmf":
                names = (item.text or "" for item in ElementTree.parse(path).iter("DataItem"))
                files = {name.strip().partition(":")[0] for name in names if ".h5:" in name}
                assert all((path.parent / name).exists() for name in files)
            elif read := {".json": json.loads, ".toml": tomllib.loads}.get(path.suffix):
                read(path.read_text())
            assert path.suffix != ".damaged"
        except Exception as error:
            raise Fault(f"{path} is damaged: {error!r}") from None


def _require_finite(item):
    assert isinstance(item, h5py.Group) or np.isfinite(item[...]).all()


def require_equal(out, whole, tolerance):
    """Relative to each field's or column's size."""
    found, wanted = parpde.open(out), parpde.open(whole)
    if len(found.times) != len(wanted.times) or any(
        "falling back" in w or "has lost" in w for w in found.summary["warnings"]
    ):
        raise Fault(f"times {found.times}, warnings {found.summary['warnings']}")
    pairs = {
        f"{name} at {at}": (found.field(name, moment), wanted.field(name, at))
        for name in wanted.fields
        if name in ("T", "u", "v", "w", "p")
        for moment, at in zip(found.times, wanted.times, strict=True)
    }
    pairs |= {name: (found.field(name), wanted.field(name)) for name in wanted.fields}
    pairs |= {name: (found.history[name], column) for name, column in wanted.history.items()}
    for name, (first, second) in pairs.items():
        allowed = tolerance * max(np.nan_to_num(np.abs(second)).max(), 1)
        if first.shape != second.shape or not np.allclose(first, second, 0, allowed, True):
            raise Fault(f"{name} differs from the unbroken run's")


def soak(case, folder, dice, counts):
    """Half of the runs keep their ranks, and must then be the same bit for bit."""
    ranks, keeps_ranks = dice.choice([1, 2, 2]), dice.random() < 0.5
    whole, out = folder / f"{case.stem}-{ranks}", folder / f"run-{counts['runs']}"
    counts["runs"] += 1
    if not whole.exists() and wait_for_all(start(case, whole, ranks, 1e3), whole):
        raise Fault("the unbroken run failed")
    for life in range(MOST_LIVES + 1):
        job = start(case, out, ranks if keeps_ranks else dice.choice([1, 2, 2, 3]), 1e-9)
        if life < MOST_LIVES:
            harass(job, out, dice, counts)
        status = wait_for_all(job, out)
        counts["lives"] += 1
        require_sound_files(out)
        if status == 0 and (out / "summary.json").exists():
            if parpde.open(out).summary["status"] == "finished":
                return require_equal(out, whole, 0 if keeps_ranks else 1e-7)
            raise Fault("it exited 0 without finishing")
    raise Fault(f"it exited {status} undisturbed")


def main(signals=1000, seed=0):
    dice, counts, began = random.Random(seed), Counter(), time.monotonic()
    folder = Path(tempfile.mkdtemp(prefix="parpde-soak-"))
    for case in cycle(CASES):
        if counts["signals"] >= signals:
            break
        try:
            soak(case, folder, dice, counts)
        except Fault as fault:
            counts["faults"] += 1
            print(f"FAULT in run-{counts['runs'] - 1}, {case.stem}: {fault}", flush=True)
        print(f"{counts['signals']} signals, {counts['faults']} faults", flush=True)
    print(", ".join(f"{name} {count}" for name, count in sorted(counts.items())))
    print(f"It took {(time.monotonic() - began) / 60:.0f} minutes. The runs are in {folder}.")
    return bool(counts["faults"])


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
