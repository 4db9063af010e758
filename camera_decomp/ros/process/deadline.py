"""Ending a process whose middleware hangs on the way out.

Fast DDS, as built in the PyPI wheels, can spin for ever when it is closed while a peer is leaving
too (github.com/eProsima/Fast-DDS/issues/6513). It holds the GIL then, so no Python thread or signal
handler can help. Skipping the close would leave shared memory and a ghost node behind every time.
"""

import ctypes
import sys
import time

_SIGEV_THREAD = 2


class _SigEvent(ctypes.Structure):
    _fields_ = [
        ("value", ctypes.c_long),
        ("signal", ctypes.c_int),
        ("notify", ctypes.c_int),
        ("function", ctypes.c_void_p),
        ("attributes_and_padding", ctypes.c_void_p * 12),
    ]


def exit_within(seconds: int, status: int) -> None:
    """Have the C library call _exit(status), if this process is still there by then. Linux only."""
    if sys.platform != "linux":
        return
    sys.stdout.flush()
    sys.stderr.flush()
    libc = ctypes.CDLL(None)
    timers = libc if hasattr(libc, "timer_create") else ctypes.CDLL("librt.so.1")
    event = _SigEvent(status, 0, _SIGEV_THREAD, ctypes.cast(libc._exit, ctypes.c_void_p))
    timer, interval_then_delay = ctypes.c_void_p(), (ctypes.c_long * 4)(0, 0, seconds, 0)
    if timers.timer_create(time.CLOCK_MONOTONIC, ctypes.byref(event), ctypes.byref(timer)) == 0:
        timers.timer_settime(timer, 0, interval_then_delay, None)
