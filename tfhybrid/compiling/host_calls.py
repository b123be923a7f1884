"""Calls from inside an XLA program to a Python function, through XLA's foreign function interface.

TensorFlow has no operation for that, but it ships the interface, which is a versioned C one
(`include/xla/ffi/api/c_api.h`). Where it is not the version known here, there are no such calls.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import itertools
import math
import signal
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from ctypes import POINTER, c_char_p, c_int, c_int64, c_size_t, c_uint32, c_void_p
from pathlib import Path
from typing import Any

import numpy as np

from tfhybrid.backend import Tensor, is_known_version, load, tf

TARGET = "tfhybrid_python"
VERSION = (0, 4)
CALLING_CONVENTION = 9  # Of TensorFlow's XlaCallModule.
_ASKS_METADATA = 1
# A program holds only a function's number. Whoever traced it keeps the function alive.
_functions: weakref.WeakValueDictionary[int, Callable[..., Any]] = weakref.WeakValueDictionary()
_numbers = itertools.count()
# No exception can pass through a running program, so it waits here until that has ended.
raised: list[BaseException] = []


def _struct(**fields: Any) -> Any:
    """A C structure of the interface, as far as its last field that is used."""
    head = [("struct_size", c_size_t), ("extension", c_void_p)]
    return type("Struct", (ctypes.Structure,), {"_fields_": [*head, *fields.items()]})


_Handler = ctypes.CFUNCTYPE(c_void_p, c_void_p)
_Version = _struct(major=c_int, minor=c_int)
_Api = _struct(version=_Version, internal=c_void_p, errors=c_void_p * 3, register=_Handler)
_Registration = _struct(
    **{"name": c_char_p, "name_length": c_size_t, "platform": c_char_p, "length": c_size_t},
    **{"before": c_void_p * 3, "execute": _Handler, "record": c_void_p, "traits": c_uint32},
)
_Buffer = _struct(dtype=c_int, data=c_void_p, rank=c_int64, dims=POINTER(c_int64))
_Buffers = _struct(count=c_int64, kinds=c_void_p, items=POINTER(POINTER(_Buffer)))
_Frame = _struct(api=c_void_p, context=c_void_p, stage=c_int, inputs=_Buffers, outputs=_Buffers)


class _Metadata(ctypes.Structure):
    _fields_ = (("struct_size", c_size_t), ("version", _Version), ("traits", c_uint32))


class _Extension(ctypes.Structure):
    _fields_ = (
        ("struct_size", c_size_t),
        ("kind", c_int),
        ("next", c_void_p),
        ("metadata", POINTER(_Metadata)),
    )


def _view(pointer: Any) -> np.ndarray:
    buffer = pointer.contents
    shape = buffer.dims[: buffer.rank]
    memory: Any = (ctypes.c_double * math.prod(shape)).from_address(buffer.data)
    return np.ndarray(shape, float, memory)


def _handle(address: int) -> None:
    try:
        frame = _Frame.from_address(address)
        asked = _Extension.from_address(frame.extension) if frame.extension else None
        if asked is not None and asked.kind == _ASKS_METADATA:
            metadata = asked.metadata.contents
            metadata.version, metadata.traits = _Version(ctypes.sizeof(_Version), None, *VERSION), 0
            return
        result = _view(frame.outputs.items[0])
        result[...] = np.nan  # After an exception, this brings the program to its end.
        if not raised:
            number, *arrays = map(_view, frame.inputs.items[: frame.inputs.count])
            result[...] = _functions[int(number)](*arrays)
    except BaseException as error:
        raised[:] = [error]


_handler = _Handler(_handle)


@contextlib.contextmanager
def guarding_signals() -> Iterator[None]:
    """Run a program that makes calls. Ctrl-C at the very edge of one joins `raised` too.

    An exception that left `_handle` would hand XLA a stray pointer.
    """

    def guarded(original: Any, number: int, frame: Any) -> None:
        try:
            original(number, frame)
        except BaseException as error:
            if frame is None or frame.f_code is not _handle.__code__:
                raise
            raised[:] = [error]

    with contextlib.ExitStack() as stack:
        is_main = threading.current_thread() is threading.main_thread()
        for number in (signal.SIGINT, signal.SIGTERM) if is_main else ():
            if callable(original := signal.getsignal(number)):
                signal.signal(number, functools.partial(guarded, original))
                stack.callback(signal.signal, number, original)
        yield


@functools.cache
def is_available() -> bool:
    """Whether XLA programs can call Python here. Asking registers the handler."""
    if not is_known_version() or tf.config.list_logical_devices("GPU"):
        return False
    try:
        library = ctypes.CDLL(str(Path(tf.sysconfig.get_lib(), "libtensorflow_framework.so.2")))
        library.XLA_FFI_GetApi.restype = POINTER(_Api)
    except (OSError, AttributeError):
        return False
    api = library.XLA_FFI_GetApi().contents
    if (api.version.major, api.version.minor) != VERSION:
        return False
    name = TARGET.encode()
    registration = _Registration(ctypes.sizeof(_Registration), None, name, len(name), b"Host", 4)
    registration.execute = _handler
    return api.register(ctypes.addressof(registration)) is None


def host_call(function: Callable[..., Any], tensors: Sequence[Tensor], shape: Any) -> Tensor:
    """`function` of float64 tensors, in a graph for XLA. Every shape must be known.

    The function must not keep its arguments, which are XLA's own memory.
    """
    _functions[number := next(_numbers)] = function
    tensors = [tf.constant(number, tf.float64), *tensors]
    *inputs, output = (
        f"tensor<{''.join(f'{size}x' for size in own)}f64>"
        for own in (*(tensor.shape for tensor in tensors), shape)
    )
    names = [f"%x{index}" for index in range(len(inputs))]
    declared = ", ".join(f"{name}: {kind}" for name, kind in zip(names, inputs, strict=True))
    module = f"""module @{TARGET} {{
      func.func public @main({declared}) -> {output} {{
        %y = stablehlo.custom_call @{TARGET}({", ".join(names)}) {{
          api_version = 4 : i32, backend_config = {{}},
          operand_layouts = [{", ".join(_row_major(tensor.shape.rank) for tensor in tensors)}],
          result_layouts = [{_row_major(len(shape))}]
        }} : ({", ".join(inputs)}) -> {output}
        return %y : {output}
      }}
    }}"""
    return load("tensorflow.compiler.tf2xla.python.xla").call_module(
        tensors,
        version=CALLING_CONVENTION,
        module=module,
        Tout=[tf.float64],
        Sout=[shape],
        platforms=["CPU"],
    )[0]


def _row_major(rank: int) -> str:
    return f"dense<{list(reversed(range(rank))) or ''}> : tensor<{rank}xindex>"
