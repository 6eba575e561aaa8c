"""Verdicts on signals of known kind, and parpde signal on real runs."""

import json
import subprocess
import sys
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.image import imread
from numpy import exp, pi, sin, sqrt
from scipy.integrate import odeint
from support.ranks import TIMEOUT
from support.runs import REPOSITORY, command, run

from parpde import InputError
from parpde.analysis.signals.classification import UNDECIDED, Signal
from parpde.analysis.signals.probes import read_signals

T = np.linspace(0, 200, 6001)
NOISE = np.random.default_rng(0).standard_normal(len(T))


@cache
def lorenz(rho, end):
    def rates(state, _):
        x, y, z = state
        return 10 * (y - x), x * (rho - z) - y, x * y - 8 / 3 * z

    return odeint(rates, (1, 1, 1), T * end / T[-1], rtol=1e-9, atol=1e-9).T


KNOWN = {
    "constant": (3 + 0 * T, "steady"),
    "zero": (0 * T, "steady"),
    "long dead": (3 + exp(-0.3 * T) * sin(3 * T), "steady"),
    "damped wave": (exp(-0.02 * T) * sin(T), "decaying"),
    "barely damped": (exp(-0.001 * T) * sin(6 * T), "decaying"),
    "tiny and damped": (1e-200 * exp(-0.02 * T) * sin(T), "decaying"),
    "relaxation": (1 - exp(-T / 30), "decaying"),
    "harmonics": (sin(T) + 0.5 * sin(2 * T + 1) + 0.2 * sin(3 * T), "periodic"),
    "subharmonics": (sin(6 * T) + 0.1 * sin(3 * T) + 0.02 * sin(1.5 * T), "periodic"),
    "two to three": (sin(2 * T) + 0.7 * sin(3 * T), "periodic"),
    "square wave": (np.sign(sin(2 * T)), "periodic"),
    "noisy tone": (sin(2 * T) + 0.1 * NOISE, "periodic"),
    "two tones": (sin(T) + 0.7 * sin(sqrt(2) * T), "quasi-periodic"),
    "faint second tone": (sin(6 * T) + 0.01 * sin(4.53 * T), "quasi-periodic"),
    "mixed tones": (exp(sin(3 * T) + sin(sqrt(18) * T)), "quasi-periodic"),
    "modulated phase": (sin(5.1 * T + 2 * sin(0.47 * T)), "quasi-periodic"),
    "three cycles": (sin(0.2 * T), UNDECIDED),
    "ramp": (T, UNDECIDED),
    "square root": (sqrt(T), UNDECIDED),
    "growing": (exp(0.01 * T) * sin(6 * T), UNDECIDED),
    "nearing a cycle": ((1 + exp(-T / 80)) * sin(3 * T), UNDECIDED),
    "slow beat": (sin(5 * T) + sin(5.1 * T), UNDECIDED),
    "chirp": (sin(3 * T + 0.005 * T**2), UNDECIDED),
    "bursts": (exp(-((T % 40 - 15) ** 2) / 20) * sin(7 * T) * (T < 160), UNDECIDED),
    "white noise": (NOISE, UNDECIDED),
}


@pytest.mark.parametrize("name", KNOWN)
def test_the_verdict_on_a_signal_of_known_kind(name):
    values, kind = KNOWN[name]
    verdict = Signal(T, values).verdict
    assert verdict.kind == kind, verdict.evidence


@pytest.mark.parametrize("component", range(3))
@pytest.mark.parametrize(
    ("rho", "end", "kind"),
    [(28, 150, "chaotic"), (28, 15, UNDECIDED), (160, 60, "periodic"), (15, 30, "decaying")],
)
def test_the_verdict_on_the_lorenz_system(rho, end, kind, component):
    verdict = Signal(T, lorenz(rho, end)[component]).verdict
    assert verdict.kind == kind, verdict.evidence


@settings(max_examples=25)
@given(st.floats(0.2, 1), st.floats(0.1, 2), st.floats(0, 6), st.integers(2, 5), st.integers(0, 99))
def test_a_harmonic_is_no_second_frequency_even_on_uneven_steps(base, size, phase, order, seed):
    times = np.cumsum(np.random.default_rng(seed).uniform(0.01, 0.03, 6000))
    values = 5 + sin(2 * pi * base * times) + size * sin(2 * pi * order * base * times + phase)
    signal = Signal(times, values)
    assert signal.verdict.kind == "periodic"
    assert signal.verdict.frequencies == pytest.approx([base], rel=1e-5)
    np.testing.assert_allclose(sorted(signal.peaks()), [(base, 1), (order * base, size)], rtol=5e-3)


@settings(max_examples=25)
@given(st.floats(0.6, 1.5), st.floats(0.05, 0.9), st.sampled_from([2, 3, 5, 7]))
def test_both_of_two_incommensurate_tones_are_found(base, size, square):
    tones = [base, base * sqrt(square)]
    verdict = Signal(T, sin(2 * pi * tones[0] * T) + size * sin(2 * pi * tones[1] * T)).verdict
    assert verdict.kind == "quasi-periodic"
    assert verdict.frequencies == pytest.approx(tones, rel=1e-5)


@given(st.floats(0.1, 12), st.floats(0, 6.3))
def test_a_steady_tone_is_periodic_once_there_is_enough_of_it(cycles, phase):
    kind = Signal(T[::15], sin(2 * pi * cycles * T[::15] / 100 + phase)).verdict.kind
    assert kind == ("periodic" if cycles > 4.5 else UNDECIDED) or 4.4 < cycles < 4.6


def test_the_phase_plane_of_a_tone_is_an_ellipse_and_its_section_a_point():
    signal = Signal(T, 2 * sin(pi * T))
    value, rate = signal.phase_plane()
    np.testing.assert_allclose(value**2 + (rate / pi) ** 2, 4, rtol=1e-3)
    later, rate = signal.poincare_section()
    assert len(later) in (49, 50)
    np.testing.assert_allclose([later, rate / pi], 2, rtol=1e-3)


@pytest.mark.parametrize("samples", [0, 1, 20])
def test_a_few_samples_are_too_short(samples):
    signal = Signal(T[:samples], sin(T[:samples]))
    assert signal.verdict.kind == UNDECIDED and signal.peaks() == []


def test_the_command_finds_a_lids_frequency_in_another_models_probe(tmp_path):
    overrides = {"time.end": 50, "physics.force": None, "physics.viscosity": 0.1}
    overrides |= {"output.every": None, "time.step": 0.05}
    result = run(REPOSITORY / "tests/cases/navier_stokes.toml", tmp_path, 1, overrides)
    done = command("signal", tmp_path, "--json", "--plot", tmp_path / "signals.png")
    found = json.loads(done.stdout)
    assert list(found) == ["inner_u", "inner_v", "inner_p"]
    for one in found.values():
        assert one["verdict"] == "periodic"
        assert one["frequencies"] == pytest.approx([1 / pi], rel=1e-4)
    assert imread(tmp_path / "signals.png").std() > 0.05

    (energy,) = read_signals(result, ["kinetic_energy"], 10).values()
    assert energy.verdict.kind == "periodic" and energy.times[0] == pytest.approx(10, abs=0.06)
    with pytest.raises(InputError, match="Did you mean 'inner'"):
        read_signals(result, ["iner"], None)
    with pytest.raises(InputError, match="--after: must be before"):
        read_signals(result, [], 60)


@pytest.mark.validation
def test_the_sweep_of_the_published_study_gives_a_verdict_on_each_run(tmp_path):
    script = REPOSITORY / "examples" / "channel_sweep.py"
    line = [sys.executable, script, "--reynolds", "1000", "--end", "250", "--out", tmp_path]
    done = subprocess.run(line, capture_output=True, text=True, timeout=TIMEOUT)
    verdicts = [row.split()[1] for row in done.stdout.splitlines()[1:]]
    assert verdicts == ["decaying."] * 3, done.stdout + done.stderr
