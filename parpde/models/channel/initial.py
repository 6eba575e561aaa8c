"""The disturbance at t = 0."""

import numpy as np

from parpde.models.channel.budget import Budget
from parpde.models.channel.galerkin import Complex, Galerkin
from parpde.models.channel.modes import Modes
from parpde.models.channel.orr_sommerfeld import eigenmode, eigenvalues
from parpde.models.channel.settings import ChannelSettings


def initial_coefficients(
    settings: ChannelSettings, galerkin: Galerkin, modes: Modes, budget: Budget
) -> Complex:
    initial = settings.initial
    start = np.zeros((galerkin.size, len(modes.harmonics)), complex)
    for speed, shape in ((initial.mode_amplitude, _wave), (initial.noise, _noise)):
        if speed:
            part = shape(settings, galerkin, modes)
            start += speed / np.sqrt(2 * budget.energy(part)) * part
    return start


def _wave(settings: ChannelSettings, galerkin: Galerkin, modes: Modes) -> Complex:
    wave = np.zeros((galerkin.size, len(modes.harmonics)), complex)
    if 1 in modes.harmonics:
        problem = (galerkin, settings.physics.reynolds, settings.physics.wavenumber)
        speed = eigenvalues(*problem)[settings.initial.mode - 1]
        wave[:, 1 - modes.harmonics[0]] = eigenmode(*problem, speed)
    return wave


def _noise(settings: ChannelSettings, galerkin: Galerkin, modes: Modes) -> Complex:
    """Smooth, with a stream of numbers for each harmonic: the same flow on any resolution."""
    noise = np.zeros((galerkin.size, len(modes.harmonics)), complex)
    for column, harmonic in enumerate(modes.harmonics.tolist()):
        if harmonic:
            random = np.random.default_rng([settings.initial.seed, harmonic])
            envelope = np.exp(-harmonic - np.arange(galerkin.size) / 4)
            noise[:, column] = envelope * random.standard_normal(2 * galerkin.size).view(complex)
    return noise
