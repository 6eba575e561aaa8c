"""Problems with exact answers, for trying error bars.

Each function takes a number from 0 to 1, which moves its surfaces and probes about, and returns
its case and the exact value of some of its quantities. `PROBLEMS` has them by group.
"""

from math import acosh, atan2, cos, erf, erfc, exp, hypot, log, pi, sin, sinh, sqrt, tanh

from scipy.optimize import brentq
from scipy.special import j0, j1, jn_zeros

STEADY = {"steady": True}
PROBLEMS = {}


def among(group):
    def register(problem):
        PROBLEMS.setdefault(group, []).append(problem)
        return problem

    return register


def _grid(cells, ndim=2, low=0, high=1, **more):
    return {axis: {"range": [low, high], "cells": cells, **more} for axis in "xyz"[:ndim]}


def _heat(grid, sides, probe=None, time=STEADY, **tables):
    sides = sides if isinstance(sides, dict) else {"default": {"temperature": sides}}
    output = {"probes": {"a": probe}} if probe else {}
    return {
        "model": "heat",
        "grid": grid,
        "boundary": sides,
        "time": time,
        "output": output,
    } | tables


def _flow(grid, physics, sides, probe, time=STEADY, **tables):
    return _heat(grid, sides, probe, time, physics=physics, **tables) | {"model": "navier_stokes"}


def _centre(s, ndim=2):
    """A point near the origin, and the distance from it as a formula."""
    at = [0.07 * s, 0.05 * (1 - 2 * s), 0.03 * s][:ndim]
    return at, "sqrt(" + " + ".join(f"({x} - {c})^2" for x, c in zip("xyz", at, strict=False)) + ")"


def _beside(centre, distance):
    return [centre[0] + 0.8 * distance, centre[1] + 0.6 * distance, *centre[2:]]


@among("smooth")
def plate(s):
    case = _heat(_grid(12, cluster="max", ratio=2), "exp(2 * x) * sin(2 * y)", [0.3 + s / 5, 0.6])
    mean = (exp(2) - 1) * (1 - cos(2)) / 4
    exact = {"a_T": exp(0.6 + 0.4 * s) * sin(1.2), "mean_T": mean, "heat_flow_x_min": cos(2) - 1}
    return case, exact


@among("smooth")
def cooling_cube(s):
    start = {"temperature": "sin(pi * x) * sin(pi * y) * sin(pi * z)"}
    case = _heat(_grid(8, 3), 0, [0.3, 0.5, 0.5], {"end": (end := 0.02 + s / 50)}, initial=start)
    left = exp(-3 * pi**2 * end)
    return case, {"a_T": left * sin(0.3 * pi), "mean_T": left * (2 / pi) ** 3, "max_T": left}


@among("smooth")
def cooling_ball(s):
    grid = {"coordinates": "spherical", "r": {"range": [0, 1], "cells": 12}}
    start, end = {"temperature": "sin(pi * r + 1e-12) / (pi * r + 1e-12)"}, 0.1 + s / 10
    left = exp(-(pi**2) * end)
    exact = {"mean_T": 3 * left / pi**2, "max_T": left, "heat_flow_r_max": -4 * pi * left}
    return _heat(grid, 0, None, {"end": end}, initial=start), exact


@among("smooth")
def conductivity_of_temperature(s):
    x, field = 0.3 + s / 3, "sqrt(1 + 2 * exp(x) * sin(y)) - 1"
    case = _heat(_grid(10), field, [x, 0.55], physics={"conductivity": "1 + T"})
    return case, {"a_T": sqrt(1 + 2 * exp(x) * sin(0.55)) - 1, "heat_flow_y_min": 1 - exp(1)}


@among("smooth")
def heated_stream(s):
    source = "5 * pi * cos(pi * x) * sin(pi * y) + 2 * pi^2 * sin(pi * x) * sin(pi * y)"
    case = _heat(_grid(12), 0, [0.2 + s / 2, 0.4], physics={"velocity": [5, 0], "source": source})
    return case, {"a_T": sin(pi * (0.2 + s / 2)) * sin(0.4 * pi), "mean_T": 4 / pi**2}


@among("smooth")
def drifting_vortex(s):
    start = {"velocity": ["1 + sin(x) * cos(y)", "0.5 - cos(x) * sin(y)"]}
    grid, x = _grid(12, 2, 0, 2 * pi, periodic=True), 1 + s
    case = _flow(grid, {"viscosity": 0.05}, {}, [x, 0.8], {"end": 0.5}, initial=start)
    u = 1 + sin(x - 0.5) * cos(0.55) * exp(-0.05)
    return case, {
        "a_u": u,
        "kinetic_energy": 0.625 + exp(-0.1) / 4,
        "dissipation": 0.05 * exp(-0.1),
    }


@among("smooth")
def kovasznay(s):
    rate, (x, y) = 20 - sqrt(400 + 4 * pi**2), (0.3 + s / 3, 0.2)
    waves = [f"1 - exp({rate} * x) * cos(2 * pi * y)"]
    waves.append(f"{rate / 2 / pi} * exp({rate} * x) * sin(2 * pi * y)")
    case = _flow(_grid(12), {"viscosity": 1 / 40}, {"default": {"velocity": waves}}, [x, y])
    size = exp(rate * x)
    return case, {"a_u": 1 - size * cos(0.4 * pi), "a_v": rate / 2 / pi * size * sin(0.4 * pi)}


@among("smooth")
def pipe(s):
    grid = {
        "r": {"range": [0, 1], "cells": 8},
        "z": {"range": [0, 1], "cells": 4, "periodic": True},
    }
    physics, r = {"viscosity": 0.25, "force": [0, 1]}, 0.3 + s / 3
    case = _flow({"coordinates": "cylindrical"} | grid, physics, {"default": {}}, [r, 0.5])
    return case, {"a_v": 1 - r**2, "kinetic_energy": 1 / 6}


def _annulus(s, inner, resistance, cells=16):
    """The outer wall is at 0. `resistance` is in series with the ring, to a source at 1."""
    (centre, r), radius = _centre(s), 0.3 + s / 10
    bodies = [{"name": "rod", "where": f"{r} < {radius}", **inner}]
    bodies.append({"name": "wall", "where": f"{r} > 0.9", "temperature": 0})
    case = _heat(_grid(cells, 2, -1, 1), {"default": {}}, _beside(centre, 0.6), body=bodies)
    strength = 1 / (log(0.9 / radius) + resistance / radius) if resistance is not None else radius
    integral = strength * (0.81 - radius**2 - 2 * radius**2 * log(0.9 / radius)) / 2
    exact = {"a_T": strength * log(1.5), "heat_flow_wall": -2 * pi * strength}
    return case, exact | {"mean_T": integral / (0.81 - radius**2)}


@among("curved bodies")
def hot_rod(s):
    return _annulus(s, {"temperature": 1}, 0)


@among("curved bodies")
def rod_with_a_film(s):
    return _annulus(s, {"h": 4, "ambient": 1}, 0.25)


@among("curved bodies")
def rod_with_a_flux(s):
    return _annulus(s, {"heat_flux": 1}, None)


@among("curved bodies")
def eccentric_rod(s):
    offset = 0.2 + s / 5
    bodies = [{"name": "rod", "where": f"hypot(x - {offset}, y) < 0.27", "temperature": 1}]
    bodies.append({"name": "wall", "where": "hypot(x, y) > 0.93", "temperature": 0})
    flow = 2 * pi / acosh((0.93**2 + 0.27**2 - offset**2) / (2 * 0.93 * 0.27))
    return _heat(_grid(20, 2, -1, 1), {"default": {}}, body=bodies), {"heat_flow_rod": flow}


@among("curved bodies")
def heated_ellipse(s):
    a, b = 0.8 + s / 8, 0.55
    wall = [{"name": "wall", "where": f"(x / {a})^2 + (y / {b})^2 > 1", "temperature": 0}]
    case = _heat(_grid(16, 2, -1, 1), {"default": {}}, [0.3, 0.2], body=wall, physics={"source": 1})
    peak = 1 / (2 / a**2 + 2 / b**2)
    return case, {"mean_T": peak / 2, "heat_generated": pi * a * b, "max_T": peak}


@among("curved bodies")
def cooling_disc(s):
    (centre, r), root = _centre(s), jn_zeros(0, 1)[0]
    wall, start = (
        [{"name": "wall", "where": f"{r} > 0.9", "temperature": 0}],
        f"j0({root / 0.9} * {r})",
    )
    tables = {"body": wall, "initial": {"temperature": start}}
    case = _heat(_grid(12, 2, -1, 1), {"default": {}}, _beside(centre, 0.5), {"end": 0.1}, **tables)
    left = exp(-0.1 * (root / 0.9) ** 2)
    exact = {"a_T": left * j0(root / 1.8), "mean_T": 2 * left * j1(root) / root}
    return case, exact | {"heat_flow_wall": -2 * pi * root * j1(root) * left}


@among("curved bodies")
def hot_ball(s):
    (centre, r), radius = _centre(s, 3), 0.4 + s / 10
    ball = [{"name": "ball", "where": f"{r} < {radius}", "temperature": 1}]
    case = _heat(_grid(10, 3, -1, 1), f"{radius} / {r}", _beside(centre, 0.75), body=ball)
    return case, {"a_T": radius / 0.75, "heat_flow_ball": 4 * pi * radius}


@among("curved bodies")
def turning_cylinder(s):
    radius = 0.4 + s / 10
    bodies = [{"name": "rod", "where": f"hypot(x, y) < {radius}", "velocity": ["-y", "x"]}]
    bodies.append({"name": "wall", "where": "hypot(x, y) > 1"})
    case = _flow(
        _grid(20, 2, -1.1, 1.1), {"viscosity": 0.1}, {"default": {}}, [0.7, 0], body=bodies
    )
    b = radius**2 / (1 - radius**2)
    return case, {"a_v": b * (1 / 0.7 - 0.7), "torque_z_rod": -0.4 * pi * b}


@among("curved bodies")
def slit_between_grid_lines(s):
    low, high = 0.13 + s / 10, 0.88
    grid = {"x": {"range": [0, 1], "cells": 4, "periodic": True}, "y": _grid(14)["y"]}
    walls = [{"name": "floor", "where": f"y < {low}"}, {"name": "roof", "where": f"y > {high}"}]
    case = _flow(grid, {"viscosity": 0.5, "force": [1, 0]}, {"default": {}}, [0.5, 0.5], body=walls)
    exact = {"a_u": (0.5 - low) * (high - 0.5), "kinetic_energy": (high - low) ** 4 / 60}
    return case, exact | {"force_x_floor": (high - low) / 2}


def _inclusion(s, conductivity):
    (centre, r), radius, share = _centre(s), 0.4, (1 - conductivity) / (1 + conductivity)
    field = f"(x - {centre[0]}) * (1 + {share * radius**2} / {r}^2)"
    region = [{"name": "core", "where": f"{r} < {radius}", "conductivity": conductivity}]
    case = _heat(_grid(14, 2, -1, 1), field, _beside(centre, 0.7), region=region)
    case["output"]["probes"]["b"] = _beside(centre, 0.15)
    return case, {"a_T": 0.56 * (1 + share * radius**2 / 0.49), "b_T": 0.12 * (1 + share)}


@among("borders inside cells")
def good_conductor(s):
    return _inclusion(s, 20)


@among("borders inside cells")
def poor_conductor(s):
    return _inclusion(s, 0.1)


@among("borders inside cells")
def wire_with_a_contact(s):
    (centre, r), radius = _centre(s), 0.35
    wire = {"name": "wire", "where": f"{r} < {radius}", "conductivity": 5, "power": 2 * pi}
    regions = [wire | {"contact_resistance": 0.1}]
    case = _heat(_grid(14, 2, -1, 1), f"-log({r})", _beside(centre, 0.7), region=regions)
    surface = 0.1 / radius - log(radius)
    return case, {"a_T": -log(0.7), "mean_T_wire": surface + 0.05, "max_T_wire": surface + 0.1}


@among("borders inside cells")
def heated_bead(s):
    (centre, r), radius = _centre(s, 3), 0.45
    bead = [{"name": "bead", "where": f"{r} < {radius}", "conductivity": 3, "power": 4 * pi}]
    case = _heat(_grid(10, 3, -1, 1), f"1 / {r}", _beside(centre, 0.8), region=bead)
    return case, {"a_T": 1.25, "mean_T_bead": (1 + 1 / 15) / radius, "max_T": (1 + 1 / 6) / radius}


@among("borders inside cells")
def slanted_border(s):
    across = f"(0.8 * x + 0.6 * y - {0.6 + s / 5})"
    field = f"where({across} < 0, {across} / 8, {across}) + 0.6 * x - 0.8 * y"
    layer = [{"where": f"{across} < 0", "conductivity": 8}]
    case = _heat(_grid(12), field, [0.75, 0.7], region=layer)
    return case, {"a_T": 1.02 - 0.6 - s / 5 - 0.11}


@among("borders inside cells")
def heated_layer(s):
    at = 0.31 + s / 5
    layer = [{"name": "layer", "where": f"x < {at}", "conductivity": 0.2, "source": 1}]
    sides = {"x_min": {}, "x_max": {"temperature": 0}}
    border = at * (1 - at)
    exact = {"max_T": border + 2.5 * at**2, "mean_T_layer": border + 5 / 3 * at**2}
    return _heat(_grid(10, 1), sides, region=layer), exact


@among("borders inside cells")
def jump_in_a_formula(s):
    at = 0.503 + s / 200  # which doubled grids all take for a half
    sides = {"x_min": {"temperature": 1}, "x_max": {"temperature": 0}}
    case = _heat(_grid(10, 1), sides, [0.8], physics={"conductivity": f"where(x < {at}, 10, 1)"})
    flow = 1 / (at / 10 + 1 - at)
    return case, {"heat_flow_x_min": flow, "a_T": 0.2 * flow}


@among("borders inside cells")
def step_in_the_source(s):
    at, sides = 0.27 + s / 3, {"x_min": {}, "x_max": {"temperature": 0}}
    case = _heat(_grid(12, 1), sides, physics={"source": f"x < {at}"})
    return case, {"heat_flow_x_max": -at, "max_T": at - at**2 / 2}


@among("borders inside cells")
def step_at_the_start(s):
    at, start = 0.46 + s / 10, {"temperature": f"x < {0.46 + s / 10}"}
    case = _heat(_grid(20, 1), {"default": {}}, [0.6], {"end": 0.004}, initial=start)
    return case, {"a_T": erfc((0.6 - at) / sqrt(0.016)) / 2, "mean_T": at}


@among("conjugate heat")
def slab_under_a_stream(s):
    at = 0.27 + s / 5
    grid = {"x": {"range": [0, 1], "cells": 4, "periodic": True}, "y": _grid(12)["y"]}
    slab = [{"name": "slab", "where": f"y < {at}", "conductivity": 4, "source": 10}]
    sides = {"y_min": {}, "y_max": {"velocity": [1, 0], "temperature": 0}}
    case = _flow(grid, {"viscosity": 0.1, "conductivity": 1}, sides, [0.5, 0.8], body=slab)
    surface = 10 * at * (1 - at)
    exact = {"mean_T_slab": surface + 10 * at**2 / 12, "max_T_slab": surface + 10 * at**2 / 8}
    return case, exact | {"force_x_slab": 0.1 / (1 - at)}


def _wire_in_a_bearing(s, contact, conductivity):
    radius = 0.35 + s / 10
    wire = {"name": "wire", "where": f"hypot(x, y) < {radius}", "conductivity": conductivity}
    wall = {"name": "wall", "where": "hypot(x, y) > 1", "velocity": ["-y", "x"], "temperature": 0}
    bodies = [wire | {"power": 2 * pi, "contact_resistance": contact}, wall]
    physics = {"viscosity": 0.2, "conductivity": 1}
    case = _flow(_grid(20, 2, -1.1, 1.1), physics, {"default": {}}, [0.7, 0], body=bodies)
    surface = contact / radius - log(radius)
    exact = {"mean_T_wire": surface + 0.25 / conductivity, "a_T": -log(0.7)}
    return case, exact | {"max_T_wire": surface + 0.5 / conductivity}


@among("conjugate heat")
def metal_wire_in_a_bearing(s):
    return _wire_in_a_bearing(s, 0, 200)


@among("conjugate heat")
def glued_wire_in_a_bearing(s):
    return _wire_in_a_bearing(s, 0.2, 2)


def _stefan(number):
    return brentq(lambda root: sqrt(pi) * root * exp(root**2) * erf(root) - number, 0.01, 3)


@among("melting")
def melting_slab(s):
    root, end = _stefan(0.5 + s), 0.2
    physics = {"latent_heat": 1 / (0.5 + s), "melting_point": 0}
    case = _heat(_grid(20, 1), {"x_min": {"temperature": 1}, "x_max": {}}, [0.15], {"end": end})
    exact = {"melted_volume": 2 * root * sqrt(end), "a_T": 1 - erf(0.075 / sqrt(end)) / erf(root)}
    return case | {"physics": physics}, exact | {"heat_flow_x_min": 1 / erf(root) / sqrt(pi * end)}


@among("melting")
def melting_a_cold_slab(s):
    cold, end = 0.3 + s / 2, 0.05

    def balance(root):
        return exp(-(root**2)) * (1 / erf(root) - cold / erfc(root)) - 2 * sqrt(pi) * root

    root, sides = brentq(balance, 0.01, 2), {"x_min": {"temperature": 1}, "x_max": {}}
    tables = {"physics": {"latent_heat": 2, "melting_point": 0}, "initial": {"temperature": -cold}}
    case = _heat(_grid(40, 1, 0, 1.6), sides, [0.4], {"end": end}, **tables)
    ahead = -cold * (1 - erfc(0.2 / sqrt(end)) / erfc(root))
    return case, {"melted_volume": 2 * root * sqrt(end), "a_T": ahead}


@among("melting")
def slanted_melting_front(s):
    root, start, end = _stefan(1), 0.01, 0.05 + s / 30
    field = "max(1 - erf((0.8 * x + 0.6 * y) / (2 * sqrt({}))) / " + f"{erf(root)}, -1e-9)"
    tables = {"physics": {"latent_heat": 1, "melting_point": 0}}
    tables["initial"] = {"temperature": field.format(start)}
    grid, time = _grid(10, 2, 0, 0.6), {"end": end - start}
    case = _heat(grid, field.format(f"t + {start}"), [0.1, 0.1], time, **tables)
    exact = {"melted_volume": 4 * root**2 * end / 0.96}
    return case, exact | {"a_T": 1 - erf(0.07 / sqrt(end)) / erf(root)}


def _notch(s, wave, condition):
    (x, y), r = _centre(s)
    angle = f"mod(atan2(y - {y}, x - {x}) + pi / 4, 2 * pi) - pi / 4"
    notch = [{"name": "notch", "where": f"x > {x} and y < {y}", **condition}]
    field = f"{r}^(2 / 3) * {wave.__name__}(2 / 3 * ({angle}))"
    case = _heat(_grid(12, 2, -1, 1), field, [x - 0.3, y + 0.1], body=notch)
    return case, {"a_T": hypot(0.3, 0.1) ** (2 / 3) * wave(2 / 3 * atan2(0.1, -0.3))}


@among("corners")
def cold_notch(s):
    return _notch(s, sin, {"temperature": 0})


@among("corners")
def insulated_notch(s):
    return _notch(s, cos, {})


@among("corners")
def edge_of_a_patch(s):
    at = 0.41 + s / 7
    field = f"sqrt(hypot(x - {at}, y)) * cos(atan2(y, x - {at}) / 2)"
    sides = {"default": {"temperature": field}, "y_min": {}}
    patch = [{"name": "sink", "side": "y_min", "where": f"x < {at}", "temperature": 0}]
    case = _heat(_grid(12), sides, [at + 0.2, 0.2], patch=patch)
    return case, {"a_T": 0.08**0.25 * cos(pi / 8)}


@among("corners")
def one_hot_side(s):
    sides, x = {"default": {"temperature": 0}, "y_max": {"temperature": 1}}, 0.2 + s / 4
    odd = range(1, 99, 2)
    probe = sum(4 / pi / n * sin(n * pi * x) * sinh(0.7 * n * pi) / sinh(n * pi) for n in odd)
    flow = -sum(8 / pi / n / sinh(n * pi) for n in odd)
    return _heat(_grid(12), sides, [x, 0.7]), {"a_T": probe, "heat_flow_y_min": flow}


@among("corners")
def heated_bar(s):
    height, odd = 0.5 + s, range(1, 2001, 2)
    grid = _grid(10) | {"y": {"range": [0, height], "cells": 10}}
    mean = 1 / 12 - 16 / pi**5 / height * sum(tanh(n * pi * height / 2) / n**5 for n in odd)
    side = -8 / pi**3 * sum(tanh(n * pi * height / 2) / n**3 for n in odd)
    return _heat(grid, 0, physics={"source": 1}), {"mean_T": mean, "heat_flow_y_min": side}
