"""The behaviour that models and problems share: they are their keywords, frozen."""

import functools
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

Source = float | str


def frozen(value: Any) -> Any:
    """A read-only view of nested dicts and lists."""
    if isinstance(value, Mapping):
        return MappingProxyType({key: frozen(item) for key, item in value.items()})
    return tuple(frozen(item) for item in value) if isinstance(value, list | tuple) else value


def plain(value: Any) -> Any:
    """Nested dicts and lists that the caller may change."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e12:
        return int(value)
    return [plain(item) for item in value] if isinstance(value, list | tuple) else value


class Written:
    """An immutable object that is compared, printed and pickled by its constructor's keywords."""

    _spec: Mapping[str, Any]

    def _freeze(self, spec: Mapping[str, Any], **derived: Any) -> None:
        self.__dict__.update({"_spec": frozen(spec)}, **frozen(spec))
        self.__dict__.update(derived)

    def to_dict(self) -> dict[str, Any]:
        """The constructor's keywords as written, without those left at their defaults."""
        return {
            key: plain(value)
            for key, value in self._spec.items()
            if value is not None and value is not False and value != () and value != {}
        }

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A {type(self).__name__} cannot be changed. Use replace() for a changed copy.")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Written) and type(other) is type(self) and repr(other) == repr(self)

    def __hash__(self) -> int:
        return hash(repr(self))

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(type(self), **self.to_dict()), ()

    def __repr__(self) -> str:
        lines = (f"{key}={value!r},".replace("\n", "\n    ") for key, value in self.to_dict().items())
        return f"{type(self).__name__}(\n    " + "\n    ".join(lines) + "\n)"
