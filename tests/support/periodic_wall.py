"""The exact periodic state of examples/weather_wall.toml, by transfer matrices."""

import numpy as np

DAY = 86400
# From outside in: thickness, conductivity, and density times specific heat.
LAYERS = [(0.10, 0.77, 1750 * 1000), (0.08, 0.035, 30 * 1030), (0.10, 0.19, 600 * 1000)]
OUTSIDE, INSIDE, ABSORPTANCE, ROOM = 25.0, 7.7, 0.7, 20.0


def periodic_state(air, sun, hours, harmonics=20000):
    """The outer surface's temperature, and the heat flux from the room, at these hours.

    `air` and `sun` are the 24 hourly values, joined by straight lines.
    """
    sol_air = np.asarray(air) + ABSORPTANCE * np.asarray(sun) / OUTSIDE - ROOM
    n = np.arange(1, harmonics + 1)
    amplitudes = 2 * np.fft.fft(sol_air)[n % 24] / 24 * np.sinc(n / 24) ** 2
    frequency = 2 * np.pi * n / DAY
    # From a unit flux into the room, back to the outer surface.
    temperature, flux = np.full(harmonics, 1 / INSIDE, complex), np.ones(harmonics, complex)
    for thickness, conductivity, capacity in reversed(LAYERS):
        wave = np.sqrt(1j * frequency * capacity / conductivity)
        cosh, sinh = np.cosh(wave * thickness), np.sinh(wave * thickness)
        temperature, flux = (
            cosh * temperature + sinh * flux / (conductivity * wave),
            conductivity * wave * sinh * temperature + cosh * flux,
        )
    inward = amplitudes / (temperature + flux / OUTSIDE)
    phases = np.exp(1j * np.outer(3600 * np.asarray(hours), frequency))
    resistance = 1 / OUTSIDE + sum(d / k for d, k, _ in LAYERS) + 1 / INSIDE
    mean = sol_air.mean() / resistance
    surface = ROOM + sol_air.mean() - mean / OUTSIDE + (phases @ (inward * temperature)).real
    return surface, -mean - (phases @ inward).real
