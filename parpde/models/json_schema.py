"""A JSON schema of the case file, made from the models' own tables.

It knows keys, types and choices. Rules that tie keys together are left to `parpde check`.
"""

from collections.abc import Mapping
from inspect import cleandoc
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from parpde.case.expression import Expression
from parpde.case.schema import GridTable
from parpde.case.sheets.sheet import Sheet
from parpde.case.table_function import TableFunction
from parpde.case.tables import TableKeys
from parpde.case.values import Table
from parpde.models.registry import MODELS, settings_type
from parpde.transport.named_materials import Material

_Schema = dict[str, Any]

# Wherever a number is accepted, so is an expression in quotes.
_TYPES = {
    bool: "boolean",
    str: "string",
    Path: "string",
    Sheet: "string",
    int: ["integer", "string"],
    float: ["number", "string"],
    Expression: ["number", "string"],
}


def case_schema() -> _Schema:
    """Draft 7, which editors understand best."""
    definitions: dict[str, _Schema] = {}
    for model in MODELS:
        described = definitions[model] = _table(settings_type(model), definitions)
        keys = described["properties"]
        keys["model"] = {"const": model}
        if "boundary" in keys:
            axes = [name for name in GridTable.model_fields if name != "coordinates"]
            sides = ["default", *(f"{axis}_{end}" for axis in axes for end in ("min", "max"))]
            keys["boundary"] = _object(
                dict.fromkeys(sides, keys["boundary"]["additionalProperties"])
            )
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "parpde case",
        "oneOf": [_reference(model) for model in MODELS],
        "definitions": definitions,
    }


def _reference(name: str) -> _Schema:
    return {"$ref": f"#/definitions/{name}"}


def _object(properties: _Schema) -> _Schema:
    return {"type": "object", "properties": properties, "additionalProperties": False}


def _table(table: type[Table], definitions: _Schema) -> _Schema:
    properties, required = {}, []
    for name, key in table.model_fields.items():
        properties[name] = _value(key.annotation, definitions)
        if isinstance(key.default, bool | int | float | str) and key.default != "":
            properties[name]["default"] = key.default
        if key.is_required():
            required.append(name)
    notes = {"description": cleandoc(table.__doc__)} if table.__doc__ else {}
    supplied = [name for name in required if "material" in properties and name in Material._fields]
    always = [name for name in required if name not in supplied]
    needs: _Schema = {"required": always} if always else {}
    if supplied:
        needs["anyOf"] = [{"required": supplied}, {"required": ["material"]}]
    return notes | _object(properties) | needs


def _value(annotation: Any, definitions: _Schema) -> _Schema:
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return _value(arguments[0], definitions)
    if origin is Literal:
        return {"enum": list(arguments)}
    if origin in (Union, UnionType):
        choices = [_value(choice, definitions) for choice in arguments if choice is not NoneType]
        return choices[0] if len(choices) == 1 else {"anyOf": choices}
    if origin is list:
        return {"type": "array", "items": _value(arguments[0], definitions)}
    if origin in (dict, Mapping):
        return {"type": "object", "additionalProperties": _value(arguments[1], definitions)}
    if annotation in _TYPES:
        return {"type": _TYPES[annotation]}
    if annotation is TableFunction:
        return {"anyOf": [{"type": "string"}, _value(TableKeys, definitions)]}
    if annotation is Any:
        return {}
    name = f"{annotation.__module__.split('.')[-2]}.{annotation.__name__}"
    definitions[name] = _table(annotation, definitions)
    return _reference(name)
