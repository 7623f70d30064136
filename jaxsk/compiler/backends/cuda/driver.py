"""The few calls to NVIDIA's driver that jaxsk makes. They are those of `cuda.h`, from CUDA 12.0."""

import ctypes
import functools

from jaxsk.compiler.ir.operations import Unsupported

LIBRARY = "libcuda.so.1"
#: Members of the enumeration `CUdevice_attribute`.
CLOCK_KHZ = 13
MULTIPROCESSORS = 16
MAJOR = 75
MINOR = 76
SINGLE_OVER_DOUBLE = 87


@functools.cache
def _open_library(path: str) -> ctypes.CDLL:
    try:
        return ctypes.CDLL(path)
    except OSError as error:
        raise Unsupported(f"a GPU without NVIDIA's driver ({error})") from None


def address(name: str) -> int:
    """Return the address of a driver function, for machine code to call."""
    return ctypes.cast(getattr(_open_library(LIBRARY), name), ctypes.c_void_p).value or 0


def _call(name: str, *arguments: object) -> None:
    driver = _open_library(LIBRARY)
    if code := getattr(driver, name)(*arguments):
        message = ctypes.c_char_p()
        driver.cuGetErrorString(code, ctypes.byref(message))
        raise Unsupported(f"a driver whose {name} fails ({(message.value or b'').decode()})")


def attributes(ordinal: int, *wanted: int) -> list[int]:
    """Return attributes of a card. `ordinal` counts among the cards that the process sees."""
    device = ctypes.c_int()
    _call("cuInit", 0)
    _call("cuDeviceGet", ctypes.byref(device), ordinal)
    values = [ctypes.c_int() for _ in wanted]
    for value, attribute in zip(values, wanted, strict=True):
        _call("cuDeviceGetAttribute", ctypes.byref(value), attribute, device)
    return [value.value for value in values]


def load_kernel(cubin: bytes, entry: str) -> int:
    """Load a kernel that belongs to no context, so that a launch runs on its stream's card."""
    library = ctypes.c_void_p()
    kernel = ctypes.c_void_p()
    _call("cuLibraryLoadData", ctypes.byref(library), cubin, None, None, 0, None, None, 0)
    _call("cuLibraryGetKernel", ctypes.byref(kernel), library, entry.encode())
    return kernel.value or 0
