"""Calling the functions in r_scripts/, one thread at a time.

Values cross without rpy2's converters: vectors become arrays or lists of strings, even at length
one, and named lists become dicts. Every use of an R object needs R's lock.
"""

import atexit
import ctypes
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import IntEnum
from functools import cache
from importlib import metadata
from itertools import count, islice
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from pearsoncorr.errors import InputError, RError
from pearsoncorr.rbridge.installation import IS_WINDOWS
from pearsoncorr.rbridge.startup import get_r_function, get_rinterface


def get_r_lock() -> Any:
    """Return rpy2's own lock, which also excludes its other users."""
    return get_rinterface().openrlib.rlock


class Handle:
    """A reference that keeps an R object alive. Releasing it calls R, so it takes the lock."""

    def __init__(self, sexp: Any) -> None:
        self.sexp = sexp
        self._lock = get_r_lock()

    def __del__(self) -> None:
        with self._lock:
            del self.sexp

    def __reduce__(self) -> tuple[Any, ...]:
        with self._lock:
            ri = get_rinterface()
            return _unpickle_handle, (
                np.array(ri.baseenv["serialize"](self.sexp, ri.NULL)).tobytes(),
            )


def _unpickle_handle(data: bytes) -> Handle:
    with get_r_lock():
        return Handle(get_rinterface().baseenv["unserialize"](to_r(data)))


class _VectorView(Handle):
    """A large R vector whose memory NumPy views, read-only, for as long as it needs to."""

    def __init__(self, sexp: Any) -> None:
        super().__init__(sexp)
        view = np.asarray(sexp)
        self.__array_interface__ = view.__array_interface__ | {"data": (view.ctypes.data, True)}


def is_r_object(value: object) -> bool:
    """Whether this is a live rpy2 object. It starts nothing."""
    return any(cls.__module__.startswith("rpy2.") for cls in type(value).__mro__)


def to_r(value: Any) -> Any:
    ri = get_rinterface()
    match value:
        case None:
            return ri.NULL
        case Handle():
            return value.sexp
        case ri.Sexp():
            return value
        case str():
            return ri.StrSexpVector([value])
        case bytes():
            return ri.ByteSexpVector.from_memoryview(memoryview(value))
        case list() | tuple():
            return ri.StrSexpVector(value)
        case dict():
            items = ri.ListSexpVector([to_r(item) for item in value.values()])
            return ri.baseenv["names<-"](items, ri.StrSexpVector(list(value)))
        case _:
            return _convert_array(np.asarray(value))


def _convert_array(array: Any) -> Any:
    ri = get_rinterface()
    if array.dtype == bool:
        return ri.baseenv["as.logical"](_convert_array(array.astype(float)))
    flat = np.ascontiguousarray(array.ravel(order="F"), dtype=float)
    vector = ri.FloatSexpVector.from_memoryview(flat.data) if flat.size else ri.FloatSexpVector([])
    if array.ndim == 2:
        vector.do_slot_assign("dim", ri.IntSexpVector(array.shape))
    return vector


class _NodeKind(IntEnum):
    DOUBLE, INTEGER, LOGICAL, TEXT, LIST, HELD, LONG = range(1, 8)


class PackedReader:
    """A reader of the nested lists that `pack_tree` in r_scripts/session.R has flattened."""

    def __init__(self, parts: Any) -> None:
        integers, doubles, text, *uncopied = parts
        integers = np.array(integers)
        header_end = 1 + 4 * integers[0]  # The number of nodes, then four integers for each.
        self._nodes = integers[1:header_end].reshape(-1, 4).tolist()
        self._integers, self._doubles = integers[header_end:], np.array(doubles)
        self._text = iter(np.array(text).tobytes().decode(errors="replace").split("\0"))
        self._uncopied = iter(uncopied)

    def read(self) -> Any:
        """Decode the tree. Its nodes are breadth first, so each list's items follow the last's."""
        values = [self._read_node(kind, *sizes) for kind, *sizes in self._nodes]
        end = len(values)
        for index, (kind, size, *_) in reversed(list(enumerate(self._nodes))):
            if kind == _NodeKind.LIST:
                names, items, end = values[index], values[end - size : end], end - size
                values[index] = dict(zip(names, items, strict=True)) if names else items
        return values[0]

    def _read_node(self, kind: int, size: int, rows: int, string_count: int) -> Any:
        """Decode the next vector or, for a list, its names."""
        match kind:
            case _NodeKind.DOUBLE:
                values, self._doubles = self._doubles[:size].copy(), self._doubles[size:]
            case _NodeKind.INTEGER | _NodeKind.LOGICAL:
                values, self._integers = self._integers[:size].copy(), self._integers[size:]
                values = values == 1 if kind == _NodeKind.LOGICAL else values
            case _NodeKind.TEXT | _NodeKind.LIST:
                return list(islice(self._text, string_count))
            case _NodeKind.HELD:
                return Handle(next(self._uncopied))
            case _NodeKind.LONG:
                return np.asarray(_VectorView(next(self._uncopied)))
            case _:
                return None
        return values if rows < 0 else values.reshape((rows, size // max(rows, 1)), order="F")


_CALLBACK_KEYS = count()
_CALLBACKS: "WeakValueDictionary[int, Callback]" = WeakValueDictionary()


class Callback(Handle):
    """An R function that calls a Python one, for as long as this handle is kept."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        with get_r_lock():
            _CALLBACKS[key := next(_CALLBACK_KEYS)] = self
            super().__init__(get_r_function("session", "bind_key")(_get_dispatcher(), float(key)))


@cache
def _get_dispatcher() -> Any:
    """Return the one R wrapper that serves every callback, because rpy2 never frees a wrapper."""

    def dispatch(key: Any, *arguments: Any) -> Any:
        with np.errstate(all="ignore"):
            return to_r(_CALLBACKS[int(key[0])].function(*map(np.array, arguments)))

    atexit.register(_get_dispatcher.cache_clear)  # While rpy2 is still there to release it.
    return get_rinterface().rternalize(dispatch)


def call(script: str, function: str, *arguments: Any, notes: list[str] | None = None) -> Any:
    """Call an R function. Its warnings are added to `notes`, and its errors become ours."""
    with get_r_lock(), _forward_interrupts(), _enable_stack_check():
        try:
            reply = _call_and_unpack(script, function, arguments)
        except BaseException as error:
            # The frames hold R objects, which must be released under the lock.
            traceback.clear_frames(error.__traceback__)
            raise
    if notes is not None:
        notes.extend(f"R warned: {message}" for message in reply.get("warnings", ()))
    if "refusal" in reply:
        raise InputError(reply["refusal"][0])
    if "error" in reply:
        raise RError(f"R stopped: {reply['error'][0]}")
    return reply.get("value")


def get_versions() -> dict[str, str]:
    """Return the versions of R, its BLAS, and rpy2."""
    r_versions = {name: text for name, (text,) in call("session", "get_versions").items()}
    return r_versions | {"rpy2": metadata.version("rpy2")}


def _call_and_unpack(script: str, function: str, arguments: tuple[Any, ...]) -> dict[str, Any]:
    # rpy2 passes these two types itself, and faster.
    values = (
        argument if type(argument) in (str, float) else to_r(argument) for argument in arguments
    )
    return PackedReader(
        get_r_function("session", "call_and_pack")(get_r_function(script, function), *values)
    ).read()


@contextmanager
def _forward_interrupts() -> Iterator[None]:
    """Forward SIGINT to R. A KeyboardInterrupt inside an rpy2 callback would be lost."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    library, interrupts = get_rinterface().openrlib.rlib, []
    flag = "UserBreak" if IS_WINDOWS else "R_interrupts_pending"

    def set_interrupt_flag(*_: object) -> None:
        interrupts.append(True)
        setattr(library, flag, 1)

    signal.signal(signal.SIGINT, set_interrupt_flag)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if interrupts:
            setattr(library, flag, 0)
            raise KeyboardInterrupt


_thread_state = threading.local()


@contextmanager
def _enable_stack_check() -> Iterator[None]:
    """Make deep recursion an R error instead of a segmentation fault.

    rpy2 disables R's check, because R knows the stack of only one thread.
    """
    if not hasattr(_thread_state, "stack_bounds"):
        _thread_state.stack_bounds = _query_stack_bounds()
    library = get_rinterface().openrlib.rlib
    previous = library.R_CStackStart, library.R_CStackLimit
    library.R_CStackStart, library.R_CStackLimit = _thread_state.stack_bounds or previous
    try:
        yield
    finally:
        library.R_CStackStart, library.R_CStackLimit = previous


def _query_stack_bounds() -> tuple[int, int] | None:
    """Return the top address and usable size of this thread's stack; None except on Linux."""
    if sys.platform != "linux":
        return None
    libc = ctypes.CDLL(None)
    libc.pthread_self.restype = ctypes.c_void_p
    attributes = (ctypes.c_uint64 * 32)()  # Larger than pthread_attr_t on any architecture.
    if libc.pthread_getattr_np(ctypes.c_void_p(libc.pthread_self()), attributes):
        return None
    bottom, size = ctypes.c_size_t(), ctypes.c_size_t()
    libc.pthread_attr_getstack(attributes, ctypes.byref(bottom), ctypes.byref(size))
    libc.pthread_attr_destroy(attributes)
    # R needs the last tenth to signal the error.
    return bottom.value + size.value, size.value * 9 // 10
