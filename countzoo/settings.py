"""The base of every set of options: immutable, validated, and helpful about mistakes."""

from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationError

from countzoo.errors import InputError, unknown


class Settings(BaseModel):
    """Options of a model, a backend or a config section. A field's docstring is its help text."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        arbitrary_types_allowed=True,
        use_attribute_docstrings=True,
        allow_inf_nan=False,
        defer_build=True,
    )

    def __init__(self, /, **options: Any) -> None:
        try:
            super().__init__(**options)
        except ValidationError as error:
            raise self._explain(error.errors()[0]) from None

    def stored_options(self) -> dict[str, Any]:
        """The options with which a stored fit or a record of a run can make this object again."""
        return {name: value for name, value in self if not type(self).model_fields[name].exclude}

    @classmethod
    def _explain(cls, fault: Any) -> InputError:
        if isinstance(cause := fault.get("ctx", {}).get("error"), InputError):
            return cause
        owner = getattr(cls, "name", cls.__name__.lower())
        if not fault["loc"]:
            return InputError(f"The {owner} options do not go together: {fault['msg']}.")
        key = fault["loc"][0]
        if key not in cls.model_fields:
            return unknown(f"{owner} option", key, cls.model_fields)
        field = cls.model_fields[key]
        if get_origin(field.annotation) is Literal:
            return unknown(f"value of {key}", fault["input"], get_args(field.annotation))
        meaning = " ".join((field.description or "").split())
        if fault["type"] == "missing" and len(fault["loc"]) == 1:
            return InputError(f"The {owner} option {key!r} is required. {meaning}")
        return InputError(
            f"The {owner} option {key!r} cannot be {fault['input']!r}: {fault['msg']}. {meaning}"
        )
