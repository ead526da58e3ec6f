"""Named tuples that kernels hand on by reference.

Numba passes a tuple by value, and each array in it is seven numbers or more. A context of twenty
arrays would make every call slow, and a first run, which compiles, 12% longer.
"""

from typing import Any, TypeVar

from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import (
    lower_builtin,
    lower_getattr_generic,
    models,
    register_model,
    type_callable,
)

Fields = TypeVar("Fields")


def by_reference(fields: Fields) -> Fields:
    """It has the same attributes, and lasts as long as the function that made it."""
    return fields


class _Reference(types.Type):
    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"reference to {target}")

    def field_type(self, name: str) -> Any:
        """A named tuple of several types within it is a reference too."""
        field = self.target[self.target.fields.index(name)]
        return _Reference(field) if isinstance(field, types.NamedTuple) else field


@register_model(_Reference)
class _Pointer(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Reference) -> None:
        super().__init__(manager, kind, manager[kind.target].get_value_type().as_pointer())


@infer_getattr
class _FieldTypes(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, kind: _Reference, name: str) -> Any:
        return kind.field_type(name) if name in kind.target.fields else None


type_callable(by_reference)(lambda _: lambda fields: _Reference(fields))


@lower_builtin(by_reference, types.NamedTuple)
def _by_reference(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return cgutils.alloca_once_value(builder, values[0])


@lower_getattr_generic(_Reference)
def _field(context: Any, builder: Any, kind: _Reference, pointer: Any, name: str) -> Any:
    index = kind.target.fields.index(name)
    field = cgutils.gep_inbounds(builder, pointer, 0, index)
    return field if isinstance(kind.target[index], types.NamedTuple) else builder.load(field)
