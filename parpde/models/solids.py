"""The shapes of a case's bodies."""

from collections.abc import Sequence

from parpde.errors import InputError
from parpde.grid.shapes import Solid
from parpde.models.shared_tables import ShapeKeys


def solids_of(bodies: Sequence[ShapeKeys], axes: Sequence[str]) -> dict[int, Solid]:
    """Numbered from 1, as in the field that marks them."""
    return {index + 1: _solid(f"body[{index}]", body, axes) for index, body in enumerate(bodies)}


def _solid(key: str, body: ShapeKeys, axes: Sequence[str]) -> Solid:
    if where := body.where:
        return Solid(lambda points: where.evaluate(dict(zip(axes, points, strict=True))) != 0)
    from parpde.grid.stl import Surface

    assert body.stl is not None
    try:
        return Solid(Surface(body.stl).contains)
    except InputError as error:
        raise InputError(f"{key}.stl: {error}") from None
