"""Typed records, which files and the public ``metadata`` hold as JSON."""

from collections.abc import Mapping
from typing import Annotated, Any, Self, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    PlainSerializer,
    ValidationError,
    WrapSerializer,
)

from nemo_reco._support.errors import InputError

Value = TypeVar("Value")

Listed = Annotated[tuple[Value, ...], PlainSerializer(list)]
"""A tuple, which is stored as a list."""
OrEmpty = Annotated[
    Value | None,
    BeforeValidator(lambda stored: stored or None),
    WrapSerializer(lambda record, dump: {} if record is None else dump(record)),
]
"""A record or None, which is stored as ``{}``."""
InFull = Annotated[Value, PlainSerializer(lambda settings: settings.model_dump())]
"""Settings, which are stored with their defaults too."""


class Stored(BaseModel):
    """What an earlier release did not store takes its default when it is read. Keys that a user
    has added are kept."""

    model_config = ConfigDict(frozen=True, extra="allow", defer_build=True, protected_namespaces=())

    @classmethod
    def of(cls, stored: Mapping[str, Any]) -> Self:
        try:
            return cls.model_validate(stored)
        except ValidationError as error:
            first = error.errors()[0]
            key = ".".join(map(str, ("metadata", *first["loc"])))
            reason = first["msg"].removeprefix("Value error, ")
            cure = "Was it edited, or written by a later release?"
            raise InputError(f"{key} is not as nemo-reco writes it ({reason})", cure) from None

    def as_json(self) -> dict[str, Any]:
        return self.model_dump(exclude_unset=True)

    def changed(self, **fields: Any) -> Self:
        assert fields.keys() <= type(self).model_fields.keys(), fields.keys()
        copy = self.model_copy(update=fields)
        for name in fields:  # a user's value under this name gives way
            (copy.model_extra or {}).pop(name, None)
        return copy
