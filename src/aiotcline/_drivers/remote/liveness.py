"""Tells a host that has vanished from one that is only slow to read.

Keep-alive covers an idle connection, but stops while bytes are unacknowledged. TCP_USER_TIMEOUT
would cover that, but also ends a connection whose live peer keeps its window shut. So while bytes
wait, we look at whether the peer's TCP still answers.
"""

import contextlib
import socket
import struct
import sys

_KEEP_ALIVE = {"TCP_KEEPIDLE": 10, "TCP_KEEPALIVE": 10, "TCP_KEEPINTVL": 3, "TCP_KEEPCNT": 3}
# Options that Python has no name for. TCP_RTO_MAX_MS makes Linux 6.15 probe a shut window every
# 4 s, and not ever more rarely. The other two limit the seconds spent on resending.
_UNNAMED = {"linux": (44, 4000), "darwin": (0x80, 20), "win32": (5, 20)}
_TCP_INFO = struct.Struct("2xBB52xI")  # Resends and probes unanswered, and ms since the last ACK.


def enable(link: socket.socket) -> None:
    link.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    named = [(getattr(socket, name, -1), value) for name, value in _KEEP_ALIVE.items()]
    for option in [*named, _UNNAMED.get(sys.platform, (-1, 0))]:
        with contextlib.suppress(OSError):
            link.setsockopt(socket.IPPROTO_TCP, *option)


def has_vanished(link: socket.socket) -> bool:
    with contextlib.suppress(OSError, struct.error):
        if sys.platform == "linux":
            info = link.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
            resends, probes, silence = _TCP_INFO.unpack(info)
            return bool(max(resends, probes) > 1 and silence > 20_000)
    return False
