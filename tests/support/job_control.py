"""A session with a pty for its terminal, which makes each call from each kind of process group."""

import errno
import fcntl
import importlib
import os
import signal
import sys
import termios
import time

from aiotcline import posix

CALLS = {
    "tcdrain": (),
    "tcflow": (termios.TCOON,),
    "tcflush": (termios.TCIFLUSH,),
    "tcsendbreak": (1,),
}
CASES = ("foreground", "background", "blocked", "ignored", "unblocked", "orphaned", "elsewhere")


async def call(name, case, terminal, other):
    # The worker is started under one mask and then used under the opposite one.
    first = signal.SIG_BLOCK if case == "unblocked" else signal.SIG_UNBLOCK
    signal.pthread_sigmask(first, [signal.SIGTTOU])
    await getattr(posix, name)(other, *CALLS[name])
    then = signal.SIG_BLOCK if case == "blocked" else signal.SIG_UNBLOCK
    signal.pthread_sigmask(then, [signal.SIGTTOU])
    try:
        await getattr(posix, name)(other if case == "elsewhere" else terminal, *CALLS[name])
    except OSError as error:
        return errno.errorcode[error.errno]
    return "done"


def outcome(run, name, case, terminal, other):
    answer, report = os.pipe()
    if not (child := os.fork()):
        signal.signal(signal.SIGTTOU, signal.SIG_IGN if case == "ignored" else signal.SIG_DFL)
        if case != "foreground":
            os.setpgid(0, 0)
        if case == "orphaned":
            parent = os.getpid()
            if os.fork():
                os._exit(0)
            while os.getppid() == parent:
                time.sleep(0.001)
        os.write(report, run(call(name, case, terminal, other)).encode())
        os._exit(0)
    os.close(report)
    _, status = os.waitpid(child, os.WUNTRACED)
    if os.WIFSTOPPED(status):
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
        return signal.Signals(os.WSTOPSIG(status)).name
    return os.read(answer, 100).decode()


def main():
    run = importlib.import_module(sys.argv[1]).run
    os.setsid()
    terminal, other = os.openpty()[1], os.openpty()[1]
    fcntl.ioctl(terminal, termios.TIOCSCTTY, 0)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    for name in CALLS:
        for case in CASES:
            print(name, case, outcome(run, name, case, terminal, other), flush=True)


if __name__ == "__main__":
    main()
