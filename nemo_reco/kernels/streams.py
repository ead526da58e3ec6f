"""NumPy's random generator, in a form that is quick to hand to a kernel.

Numba takes a plain one apart anew at every call, which makes a simulation from 9% (NEMO) to 29%
(ARCA) longer. This reaches into Numba's internals: check it at each upgrade.
"""

import ctypes
from collections.abc import Sequence
from typing import Any

import numpy as np
from numba.core import cgutils, types
from numba.extending import NativeValue, register_model, typeof_impl, unbox
from numba.np.random.generator_core import NumPyRandomGeneratorTypeModel

_MEMBERS = "state_address", "fnptr_next_uint64", "fnptr_next_uint32", "fnptr_next_double"
"""Numba's names for the first members of NumPy's ``bitgen_t``."""


_members_in = ctypes.PYFUNCTYPE(ctypes.POINTER(ctypes.c_size_t), ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


class _StreamType(types.NumPyRandomGeneratorType):
    def __init__(self) -> None:
        super().__init__("Stream")
        self.name = "Stream"  # by which the cache tells it from a plain generator


register_model(_StreamType)(NumPyRandomGeneratorTypeModel)


class Stream(np.random.Generator):
    """It gives the numbers of ``numpy.random.default_rng(seed)``."""

    _numba_type_ = _StreamType()

    def __init__(self, seed: int | Sequence[int]) -> None:
        super().__init__(np.random.PCG64(seed))
        members = _members_in(self.bit_generator.capsule, b"BitGenerator")
        self.addresses = tuple(members[: len(_MEMBERS)])


typeof_impl.register(Stream)(lambda stream, context: stream._numba_type_)


@unbox(_StreamType)
def _unbox(kind: Any, stream: Any, compiler: Any) -> Any:
    """The caller holds the stream for as long as the kernel runs."""
    python, bits_type = compiler.pyapi, types.NumPyRandomBitGeneratorType("bit_generator")
    generator = cgutils.create_struct_proxy(kind)(compiler.context, compiler.builder)
    bits = cgutils.create_struct_proxy(bits_type)(compiler.context, compiler.builder)
    addresses = python.object_getattr_string(stream, "addresses")
    for place, name in enumerate(_MEMBERS):
        address = compiler.unbox(types.uintp, python.tuple_getitem(addresses, place))
        setattr(bits, name, address.value)
    python.decref(addresses)
    bits.state = bits.state_address
    generator.bit_generator = bits._getvalue()
    return NativeValue(generator._getvalue())
