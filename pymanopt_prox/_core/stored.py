"""The format of pickles: a name, a version and named values for each object.

No pickle names a private module, so that code may move. A name and its fields stay
for good, and a change to them needs a new ``VERSION`` and a step in ``restore``.
"""

import copyreg
import importlib
import inspect
from collections.abc import Callable
from operator import attrgetter
from typing import Any, NamedTuple, TypeVar

VERSION = 2

Class = TypeVar("Class", bound=type)
Values = dict[str, Any]


class _Format(NamedTuple):
    fields: tuple[str, ...]
    build: Callable[..., object]


_BY_NAME: dict[str, _Format] = {}
_BY_CLASS: dict[type, _Format] = {}
# The package does not import these by itself; the last needs an extra.
_LATE_MODULES = ("optimizers", "tools", "losses._dask")


def stored(name: str, builder: str | None = None) -> Callable[[Class], Class]:
    """Pickle a class, though not its subclasses, as the arguments that rebuild it.

    Each argument is read from the attribute of its name, which may be private.

    Args:
        name: What pickles call the class.
        builder: The class method that takes the arguments, if not the constructor.
    """

    def register(kind: Class) -> Class:
        build = kind if builder is None else attrgetter(builder)(kind)
        fields = tuple(inspect.signature(build).parameters)
        _BY_NAME[name] = _BY_CLASS[kind] = _Format(fields, build)

        def reduce(item: object) -> tuple[Callable[..., object], tuple[object, ...]]:
            values = arguments(item, kind)
            return restore, (name, VERSION, values, _additions(item, values))

        copyreg.pickle(kind, reduce)
        return kind

    return register


def arguments(item: object, kind: type) -> Values:
    """Return the arguments that make a ``kind`` like this instance of it."""
    return {
        field: getattr(item, field if hasattr(item, field) else f"_{field}")
        for field in _BY_CLASS[kind].fields
    }


def _additions(item: object, values: Values) -> Values:
    """Return the attributes that a user has added, such as a label on a result."""
    declared = {
        name
        for kind in type(item).__mro__
        for name in (*vars(kind), *inspect.get_annotations(kind))
    }
    return {
        name: value
        for name, value in getattr(item, "__dict__", {}).items()
        if not (name.startswith("_") or name in values or name in declared)
    }


def restore(name: str, version: int, values: Values, additions: Values) -> object:
    """Rebuild a pickled object. Pickles call this by its name in the package."""
    for module in _LATE_MODULES:
        if name not in _BY_NAME and version <= VERSION:
            importlib.import_module(f"pymanopt_prox.{module}")
    if version > VERSION or name not in _BY_NAME:
        raise ValueError(
            f"this pickle holds a {name} from a later pymanopt-prox; upgrade to open it"
        )
    item = _BY_NAME[name].build(**values)
    for attribute, value in additions.items():
        object.__setattr__(item, attribute, value)
    return item


restore.__module__ = "pymanopt_prox"
