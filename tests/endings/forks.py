"""Forks cells from one process that has done the imports, which cost more than a cell does."""

import gc
import importlib
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path


class Forks:
    """The test's side of that process."""

    def __init__(self):
        self.link, theirs = socket.socketpair()
        with theirs:
            command = [sys.executable, "-m", __name__]
            self.helper = subprocess.Popen(command, stdin=theirs, cwd=Path(__file__).parents[2])
        self.link.recv(1)

    def start(self, job):
        """Return a child's pid, a socket to its stdin and stdout, and one from its stderr."""
        (talk, their_talk), (noise, their_noise) = socket.socketpair(), socket.socketpair()
        with their_talk, their_noise:
            socket.send_fds(self.link, [job.encode()], [their_talk.fileno(), their_noise.fileno()])
        return int(self.link.recv(32)), talk, noise

    def reap(self, pid, *, kill):
        if kill:
            os.kill(pid, signal.SIGKILL)  # Until it is reaped, the number is no one else's.
        self.link.sendall(b"%d" % pid)
        return int(self.link.recv(32))

    def close(self):
        self.link.close()
        self.helper.wait()


def serve():
    """Return a job in each child, and None in the helper once the test has gone."""
    with socket.socket(fileno=os.dup(0)) as link:
        link.sendall(b"!")
        while True:
            request, fds, *_ = socket.recv_fds(link, 4096, 2)
            if not request:
                return None
            if not fds:
                answer = os.waitstatus_to_exitcode(os.waitpid(int(request), 0)[1])
            elif not (answer := os.fork()):
                for target, fd in enumerate([fds[0], *fds]):
                    os.dup2(fd, target)
            for fd in fds:
                os.close(fd)
            if fds and not answer:
                return request.decode()
            link.sendall(b"%d" % answer)


if __name__ == "__main__":
    from . import program

    importlib.import_module("uvloop")
    gc.freeze()
    if job := serve():
        signal.alarm(120)  # In case the test dies without killing it.
        program.main(job)  # At the top level, so that the interpreter exits as it always does.
