"""Set the precision of `np.longdouble`, which Xpress lowers to a double's when it starts."""

import ctypes
import platform
import sys

CAN_BE_SET = sys.platform == "linux" and platform.machine() == "x86_64"
_FIELD, _DOUBLE, _EXTENDED = 0x300, 0x200, 0x300  # of the x87 control word


def lower_precision():
    _set(_DOUBLE)


def restore_precision():
    _set(_EXTENDED)


def _set(precision):
    if CAN_BE_SET:
        library, environment = ctypes.CDLL(None), (ctypes.c_uint16 * 16)()
        library.fegetenv(environment)
        environment[0] = environment[0] & ~_FIELD | precision
        library.fesetenv(environment)
