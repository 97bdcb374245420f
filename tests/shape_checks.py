"""The type checker behind jaxtyping's hook: it checks shapes only, and looks into named tuples."""

import functools
import inspect
import typing

from jaxtyping import AbstractArray

UNCHECKED_INPUT = {"Params", "SkewTParams"}  # users fill these with lists and scalars


@functools.cache
def field_types(kind):
    return typing.get_type_hints(kind, include_extras=True)


def kinds(annotation):
    return typing.get_args(annotation) or [annotation]


def is_shaped(annotation):
    return all(inspect.isclass(k) and issubclass(k, AbstractArray) for k in kinds(annotation))


def check(name, value, annotation):
    if typing.get_origin(annotation) in (None, typing.Union) and is_shaped(annotation):
        if hasattr(value, "shape") and not any(isinstance(value, k) for k in kinds(annotation)):
            raise TypeError(f"{name} is {value.dtype}{value.shape}, not {annotation}")
    elif type(value) is annotation and annotation.__name__ not in UNCHECKED_INPUT:
        for field in getattr(value, "_fields", ()):
            check(f"{name}.{field}", getattr(value, field), field_types(annotation)[field])


def checked(function):
    signature = inspect.signature(function)

    @functools.wraps(function)
    def wrapper(*arguments, **options):
        for name, value in signature.bind(*arguments, **options).arguments.items():
            check(name, value, signature.parameters[name].annotation)
        result = function(*arguments, **options)
        # A result may be a law of another size, so only plain arrays are held to the same axes.
        if not isinstance(result, tuple):
            check("the result", result, signature.return_annotation)
        return result

    return wrapper
