"""A part of the endings table, on the 16550 and on ftdi_sio. The adapter cannot stall."""

import contextlib

from ..endings import runner
from ..endings.forks import Forks
from ..endings.table import Cell
from . import host

CELLS = [
    Cell(*row.split())
    for row in """
    return_without_close      open_serial_connection    moving   FTDI  asyncio
    exit_after_close          open_serial_connection    moving   FTDI  asyncio
    close_and_return          reconnecting              moving   FTDI  uvloop
    loop_stopped_while_open   create_serial_connection  moving   FTDI  uvloop
    loop_closed_after_close   attach                    moving   FTDI  asyncio
    exit_with_a_daemon_loop   connection_for_serial     moving   FTDI  uvloop
    dropped                   open_port                 moving   FTDI  asyncio
    sys_exit                  reconnecting_aclosing     moving   FTDI  uvloop
    timeout_in_close          async_with                moving   FTDI  asyncio
    ctrl_c                    async_with                tail     FTDI  uvloop
    loop_closed_while_open    open_port                 idle     FTDI  uvloop
    return_without_close      open_port                 moving   UART  uvloop
    loop_stopped_after_close  connection_for_serial     moving   UART  asyncio
    exception                 reconnecting              moving   UART  asyncio
    cancelled                 async_with                moving   UART  uvloop
    timeout                   reconnecting_aclosing     tail     UART  asyncio
    close_after_the_loop      attach                    idle     UART  uvloop
    close_awaited             async_with                stalled  UART  asyncio
    loop_closed_while_open    create_serial_connection  stalled  UART  uvloop
    exit_while_open           open_serial_connection    stalled  UART  asyncio
    ctrl_c                    async_with                stalled  UART  asyncio
    """.strip().splitlines()
]


class FarEnd:
    hidden = 16  # The 16550's FIFO.
    starved = False

    def __init__(self, cell):
        self.wire, stalled = getattr(host, cell.line), cell.output == "stalled"
        self.url, self.received = self.wire.url, self.wire.received
        self.settings = {"baudrate": 9600, "close_timeout": 0.5 if stalled else 2}
        self.size = {"moving": 900, "stalled": 6000}.get(cell.output, 10)
        host.ask("reset")
        self.wire.stall(stalled)

    async def settled(self):
        self.wire.stall(False)
        return await self.wire.settled()


async def run_the_cells():
    """One scenario for them all, since the guest is slow to start a Python."""
    with contextlib.closing(Forks()) as forks:
        return runner.summary([await runner.run(forks, cell, FarEnd(cell)) for cell in CELLS])
