"""The keys that give a shape."""

import hashlib
from typing import Annotated, Any, Self

from pydantic import PlainValidator, StrictBool, ValidationInfo, model_validator

from parpde.case.expression import Expression, Scope
from parpde.case.values import File, KeyProblem, Name, OfSpace, Table
from parpde.errors import InputError


def _scope(info: ValidationInfo) -> Scope:
    assert isinstance(info.context, Scope)
    return info.context


def _fixed(value: Any, info: ValidationInfo) -> float:
    expression = Expression(value, _scope(info), None)
    if "t" in expression.names:
        raise InputError(
            "cannot depend on 't': only a body in a flow can move, by its 'translate' and the "
            "'angle' of its 'rotate'. Give a constant."
        )
    expression.require_names(())
    return float(expression())


def _factors(value: Any, info: ValidationInfo) -> float | list[float]:
    factors = [_fixed(item, info) for item in (value if isinstance(value, list) else [value])]
    if not all(factors) or (not isinstance(value, list) and factors[0] < 0):
        raise InputError("must be positive, or a list of factors by axis, where -1 mirrors.")
    return factors if isinstance(value, list) else factors[0]


def _of_time(value: Any, info: ValidationInfo) -> float | Expression:
    expression = Expression(value, _scope(info), ["t"])
    return expression if expression.constant is None else expression.constant


def value_at(given: Any, time: Any) -> Any:
    """Of a part of a placement, which is a number unless it uses t."""
    return given(t=time) if isinstance(given, Expression) else given


def _described(given: Any) -> Any:
    if isinstance(given, list):
        return [_described(item) for item in given]
    return given.fingerprint() if isinstance(given, Expression) else given


_Fixed = Annotated[float, PlainValidator(_fixed)]
_OfTime = Annotated[float, PlainValidator(_of_time)]  # or an Expression


class Rotation(Table):
    """By `angle` degrees, right-handed about the `axis` through the point `about`."""

    angle: _Fixed
    axis: list[_Fixed] | None = None
    about: list[_Fixed] | None = None

    @model_validator(mode="after")
    def _axis_is_a_direction(self) -> Self:
        if self.axis is not None and (len(self.axis) != 3 or not any(self.axis)):
            raise KeyProblem("axis", "must be three numbers, not all 0, such as [0, 0, 1].")
        return self


class ShapeKeys(Table):
    where: OfSpace | None = None
    stl: File | None = None
    scale: Annotated[float | list[float], PlainValidator(_factors)] | None = None
    rotate: Rotation | None = None
    translate: list[_Fixed] | None = None
    invert: StrictBool = False

    @property
    def motion(self) -> list[Expression]:
        """The parts of its placement that use t."""
        parts: list[Any] = [self.rotate and self.rotate.angle, *(self.translate or ())]
        return [part for part in parts if isinstance(part, Expression)]

    @property
    def moves(self) -> bool:
        return bool(self.motion)

    @property
    def turns(self) -> bool:
        return isinstance(self.rotate and self.rotate.angle, Expression)

    @property
    def motion_key(self) -> str:
        return "rotate.angle" if self.turns else "translate"

    def fingerprint(self) -> str:
        """Changes when the shape does, as far as can be told without evaluating it."""
        if self.where is None:
            assert self.stl is not None
            with self.stl.open("rb") as file:
                digest = hashlib.file_digest(file, "sha256").hexdigest()
            shape = f"an STL file with digest {digest[:12]}"
        else:
            shape = self.where.fingerprint()
        # Checkpoints hold this text, so a key that is not given adds nothing to it.
        rotate = self.rotate and {k: _described(v) for k, v in self.rotate if v is not None}
        keys = {"scale": self.scale, "rotate": rotate, "translate": _described(self.translate)}
        placed = [f"{key}={value}" for key, value in keys.items() if value]
        return ", ".join([shape, *placed, *["inverted"] * self.invert])

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        if (self.where is None) == (self.stl is None):
            raise KeyProblem("where", "give either a condition on the coordinates or an stl file.")
        return self

    @model_validator(mode="after")
    def _placement_fits_the_grid(self, info: ValidationInfo) -> Self:
        names = _scope(info).axes
        about = self.rotate.about if self.rotate else None
        vectors = {"scale": self.scale, "rotate.about": about, "translate": self.translate}
        for key, vector in vectors.items():
            if isinstance(vector, list) and len(vector) not in (len(names), 3):
                raise KeyProblem(
                    key,
                    f"needs {len(names)} values, one for each of {', '.join(names)}, "
                    f"but has {len(vector)}.",
                )
        if self.rotate is None:
            return self
        axis = self.rotate.axis
        if len(names) == 3 and axis is None:
            raise KeyProblem("rotate.axis", "is missing. In 3D, give one, such as [0, 0, 1].")
        if self.where and len(names) == 1:
            raise KeyProblem("rotate", "a condition on one coordinate cannot turn; remove this.")
        if self.where and len(names) == 2 and axis and any(axis[:2]):
            raise KeyProblem("rotate.axis", "a 2D shape turns in its plane; remove this key.")
        return self


class Turning(Rotation):
    """By `angle` degrees, which may use t."""

    angle: _OfTime


class MovingKeys(ShapeKeys):
    rotate: Turning | None = None
    translate: list[_OfTime] | None = None


class BodyKeys(ShapeKeys):
    name: Name

    @model_validator(mode="after")
    def _name_fits_a_quantity(self) -> Self:
        if not self.name.isidentifier():
            raise KeyProblem(
                "name", "is part of quantities' names: use letters, digits and _ only."
            )
        return self


def require_distinct_names(bodies: list[BodyKeys], sides: list[str]) -> None:
    taken = list(sides)
    for index, body in enumerate(bodies):
        if body.name in taken:
            raise KeyProblem(f"body[{index}].name", f"'{body.name}' is taken; choose another.")
        taken.append(body.name)
