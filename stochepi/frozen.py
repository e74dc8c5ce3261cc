"""A dict for the fields of frozen dataclasses. Unlike `MappingProxyType`, it can be pickled and sent to workers."""

from typing import Any, NoReturn, Self, TypeVar

K = TypeVar("K")
V = TypeVar("V")


class FrozenDict(dict[K, V]):
    """A dict that refuses changes. `frozen | other` gives an ordinary dict."""

    def _refuse(self, *args: Any, **keywords: Any) -> NoReturn:
        raise TypeError("This mapping is shared and cannot be changed. Change a copy, made with dict().")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[type[Self], tuple[dict[K, V]]]:
        return type(self), (dict(self),)
