"""What models and problems share: they are their constructor's keywords, checked for shape and frozen."""

import functools
from collections.abc import Callable, Iterable, Mapping
from types import MappingProxyType
from typing import Any, Self

from stochepi import checks
from stochepi.errors import ModelError
from stochepi.expressions.parser import Source

Keywords = Mapping[str, Any]  # nested dicts and lists of texts and numbers, as in a scenario file
_LARGEST_PRINTED_WHOLE = 1e12  # a larger whole number reads better with an exponent


class Declaration:
    """An immutable object that is compared, printed and pickled by its constructor's keywords."""

    _keywords: Keywords

    def _declare(self, keywords: Keywords) -> None:
        """Keeps the keywords, and shows each as an attribute."""
        self._set(_keywords=_read_only(keywords), **keywords)

    def _set(self, **attributes: Any) -> None:
        for name, value in attributes.items():
            super().__setattr__(name, _read_only(value))

    def to_dict(self) -> dict[str, Any]:
        """The constructor's keywords as written, without those left at their defaults."""
        return {key: _editable(value) for key, value in self._keywords.items() if not _is_default(value)}

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A {type(self).__name__} cannot be changed. Use replace() for a changed copy.")

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and repr(other) == repr(self)

    def __hash__(self) -> int:
        return hash(repr(self))

    def __reduce__(self) -> tuple[Callable[[], Self], tuple[()]]:
        return functools.partial(type(self), **self.to_dict()), ()

    def __repr__(self) -> str:
        lines = (f"{key}={value!r},".replace("\n", "\n    ") for key, value in self.to_dict().items())
        return f"{type(self).__name__}(\n    " + "\n    ".join(lines) + "\n)"


def sources(value: Mapping[str, Source] | None, place: str) -> dict[str, Source]:
    """A table of expressions, as written."""
    return {name: checks.written(source, f"{place}, {name!r}") for name, source in checks.table(value, place).items()}


def ranges(value: Mapping[str, Iterable[Source]] | None, place: str) -> dict[str, list[Source]]:
    """A table of (low, high) pairs, as written."""
    result = {}
    for name, ends in checks.table(value, place).items():
        entry = f"{place}, {name!r}"
        result[name] = [checks.written(end, entry) for end in checks.pair(ends, entry)]
    return result


def texts(value: Iterable[str] | None, place: str) -> list[str]:
    """A list of texts."""
    entries = checks.items(value, place)
    for entry in entries:
        if not isinstance(entry, str):
            raise ModelError(f"{place}: expected text in quotes, got {checks.shown(entry)}.")
    return entries


def _is_default(value: Any) -> bool:
    return value is None or value is False or value in ((), {})


def _read_only(value: Any) -> Any:
    """A view of nested dicts and lists that cannot be changed."""
    if isinstance(value, Mapping):
        return MappingProxyType({key: _read_only(item) for key, item in value.items()})
    return tuple(_read_only(item) for item in value) if isinstance(value, list | tuple) else value


def _editable(value: Any) -> Any:
    """Nested dicts and lists that the caller may change."""
    if isinstance(value, Mapping):
        return {key: _editable(item) for key, item in value.items()}
    if isinstance(value, float) and value.is_integer() and abs(value) < _LARGEST_PRINTED_WHOLE:
        return int(value)
    return [_editable(item) for item in value] if isinstance(value, list | tuple) else value
