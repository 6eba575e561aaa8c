"""The example cases that ship with parpde."""

import tomllib
from pathlib import Path

# An example goes under the first topic that has the start of its name.
_TOPICS = {
    "Parts, electronics and rooms": (
        "cooled_chip heat_sink circuit_board conducting_block ventilated_room weather_wall"
    ),
    "Melting, lasers and reactions": "freezing_slab laser fisher_kpp gray_scott",
    "Conduction": "nafems heated_wire slab square_bar tube",
    "Transfer in a given flow": "graetz falling_film exponential_compact pipe_startup",
    "Natural convection": "heated_cavity heated_cube",
    "Stability": "rayleigh_benard taylor_couette cylinder_wake channel_growth channel_study",
    "Moving bodies": "stirred_vessel oscillating_cylinder rotating_cylinders",
    "Flow past bodies": "cylinder heated_cylinder sphere",
    "Turbulence": "channel_dns channel_les square_cylinder taylor_green",
    "Pipes, porous parts and varying viscosity": (
        "pipe heated_pipe poiseuille brinkman power_law warm_couette"
    ),
    "Lid-driven cavities and exact flows": "cavity kovasznay ethier_steinman continuity_first",
    "Boundary layers": "blasius falkner_skan howarth vertical_plate",
    "Burgers' equations": "burgers",
}


def folder() -> Path:
    """Inside the package when installed from a wheel; beside it in a checkout."""
    package = Path(__file__).parents[1]
    installed = package / "examples"
    return installed if installed.is_dir() else package.parent / "examples"


def catalogue() -> dict[str, Path]:
    """Each example's file, by name."""
    return {path.stem: path for path in sorted(folder().glob("*.toml"))}


def by_topic() -> dict[str, list[str]]:
    topics: dict[str, list[str]] = {topic: [] for topic in (*_TOPICS, "Others")}
    for name in catalogue():
        fitting = (
            topic for topic, starts in _TOPICS.items() if name.startswith(tuple(starts.split()))
        )
        topics[next(fitting, "Others")].append(name)
    return {topic: names for topic, names in topics.items() if names}


def data_files(name: str) -> dict[str, Path]:
    """The STL files that an example reads, by the paths that it gives."""
    tables = tomllib.loads(catalogue()[name].read_text("utf-8"))
    parts = (part for key in ("body", "region") for part in tables.get(key, ()))
    return {part["stl"]: folder() / part["stl"] for part in parts if "stl" in part}
