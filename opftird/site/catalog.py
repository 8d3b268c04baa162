"""A walk over the tree of settings, for suggestions and for the manual."""

from collections.abc import Iterator
from typing import Any, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

ANY_NAME = "NAME"


def sections(annotation: Any, keys: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], type[BaseModel]]]:
    """Each model in an annotation or below it, with its keys. `ANY_NAME` stands for a key of the user's choice."""
    if get_origin(annotation) is None and isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield keys, annotation
        for name, field in annotation.model_fields.items():
            yield from sections(field.annotation, (*keys, name))
    else:
        named = get_origin(annotation) in (dict, list, tuple)
        for argument in get_args(annotation):
            yield from sections(argument, (*keys, ANY_NAME) if named else keys)


def all_settings(root: type[BaseModel]) -> dict[tuple[str, ...], FieldInfo]:
    return {(*keys, name): field for keys, model in sections(root) for name, field in model.model_fields.items()}
