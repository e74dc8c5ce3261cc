"""What models and problems share: they are their constructor's keywords, checked for shape and frozen."""

import functools
from collections.abc import Callable, Collection, Iterable, Mapping
from types import MappingProxyType
from typing import Any, Self

from stochepi import checks
from stochepi.errors import ModelError
from stochepi.expressions.groups import Family, family_over
from stochepi.expressions.scope import Scope, Written
from stochepi.model.values import as_written

Keywords = Mapping[str, Any]  # nested dicts and lists of texts and numbers, as in a scenario file
_LARGEST_PRINTED_WHOLE = 1e12  # a larger whole number reads better with an exponent


class Declaration:
    """An immutable object that is compared, printed and pickled by its constructor's keywords."""

    _keywords: Keywords

    def _declare(self, keywords: Keywords) -> None:
        """Keeps the keywords, and shows each as an attribute."""
        frozen = _read_only(keywords)
        self._set(_keywords=frozen, **frozen)

    def _set(self, **attributes: Any) -> None:
        for name, value in attributes.items():
            super().__setattr__(name, value)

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


def sources(
    scope: Scope, value: Mapping[str, Any] | None, place: str, among: Collection[str] | None = None, kind: str = "name"
) -> dict[str, Written]:
    """A table of expressions, as written. Its keys name entries of the declared names, or of those `among` them."""
    result = {}
    for key, source in checks.table(value, place).items():
        family = _open_groups(scope, key, place, among, kind)
        is_matrix = place == "parameters" and family == scope.families[family.name]
        result[key] = as_written(family, source, f"{place}, {key!r}", may_be_sparse=is_matrix)
    return dict(sorted(result.items(), key=lambda line: isinstance(line[1], Mapping)))  # TOML puts tables last too


def ranges(
    scope: Scope, value: Mapping[str, Any] | None, place: str, among: Collection[str] | None = None, kind: str = "name"
) -> dict[str, list[Written]]:
    """The same for a table of (low, high) pairs."""
    result = {}
    for key, ends in checks.table(value, place).items():
        family, entry = _open_groups(scope, key, place, among, kind), f"{place}, {key!r}"
        if family.groups and isinstance(ends, list) and all(isinstance(end, tuple) for end in ends):
            raise ModelError(f"{entry}: give one (low, high), in which either end may be a list over the labels.")
        result[key] = [as_written(family, end, entry) for end in checks.pair(ends, entry)]
    return result


def _open_groups(scope: Scope, key: str, place: str, among: Collection[str] | None, kind: str) -> Family:
    """A key's name, over the groups that its indices run through."""
    named = scope.subscripted(key, place, among, kind)
    return family_over(named.family.name, list(named.indices.values()), scope.groups)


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
    if isinstance(value, float | str):
        return value
    if isinstance(value, Mapping):
        return MappingProxyType({key: _read_only(item) for key, item in value.items()})
    return tuple(_read_only(item) for item in value) if isinstance(value, list | tuple) else value


def _editable(value: Any) -> Any:
    """Nested dicts and lists that the caller may change."""
    if isinstance(value, float):
        return int(value) if value.is_integer() and abs(value) < _LARGEST_PRINTED_WHOLE else value
    if isinstance(value, Mapping):
        return {key: _editable(item) for key, item in value.items()}
    return [_editable(item) for item in value] if isinstance(value, list | tuple) else value
