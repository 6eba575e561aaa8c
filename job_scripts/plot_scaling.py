"""Plot the study that scaling.sh ran:  python plot_scaling.py FOLDER"""

import json
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure


def step_times(study: Path, kind: str) -> np.ndarray:
    """Two rows: the rank counts, and the seconds that a step took on each."""
    runs = [json.loads(path.read_text()) for path in study.glob(f"{kind}-*/summary.json")]
    return np.array(sorted((run["ranks"], run["step_seconds"] / run["steps"]) for run in runs)).T


study = Path(sys.argv[1])
figure = Figure(figsize=(9, 4), layout="constrained")
for axes, kind in zip(figure.subplots(1, 2), ("strong", "weak"), strict=True):
    ranks, seconds = step_times(study, kind)
    ideal = seconds[0] * (ranks[0] / ranks if kind == "strong" else np.ones_like(ranks))
    axes.loglog(ranks, ideal, "--", color="grey", label="ideal")
    axes.loglog(ranks, seconds, "o-", label="measured")
    axes.set(title=f"{kind.capitalize()} scaling", xlabel="ranks", ylabel="seconds a step")
    axes.set_xticks(ranks, [f"{count:g}" for count in ranks])
    axes.set_xticks([], minor=True)
    axes.legend()
    for count, taken, best in zip(ranks, seconds, ideal, strict=True):
        print(f"{kind}, {count:g} ranks: {taken:.3g} s a step, {best / taken:.0%} efficient")
figure.savefig(study / "scaling.png", dpi=120)
print(study / "scaling.png")
