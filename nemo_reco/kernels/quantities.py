"""Names for the quantities of a table, as in ``hits[Hit.TIME, rows]``."""

from types import ModuleType
from typing import Any


def quantities(numbers: type) -> Any:
    """Make a class of whole numbers readable in kernels, at no cost.

    Numba takes a module's attributes as constants. It cannot read those of a class, nor index with
    an ``IntEnum``, and it compiles a named tuple's fields more slowly.
    """
    names = ModuleType(numbers.__name__, numbers.__doc__)
    vars(names).update({name: value for name, value in vars(numbers).items() if name.isupper()})
    return names
