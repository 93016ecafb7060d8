"""tmodbus, as a client and as a server."""

import pytest
import serialx
import tmodbus
from tmodbus.exceptions import ModbusConnectionError
from tmodbus.pdu import ReadHoldingRegistersPDU
from tmodbus.server import AsyncRtuServer, ModbusRequestRouter

REQUEST, REPLY = bytes.fromhex("010300000001840a"), bytes.fromhex("010302002a399b")


async def test_an_rtu_client(device):
    device.replies[REQUEST] = REPLY
    settings = {"parity": serialx.Parity.NONE, "stopbits": serialx.StopBits.TWO, "bytesize": 8}
    async with tmodbus.create_async_rtu_client(
        device.url, unit_id=1, baudrate=19200, connect_timeout=5, **settings
    ) as client:
        assert await client.read_holding_registers(0, 1) == [42]


async def test_an_ascii_client(device):
    device.replies[b":010300000001FB\r\n"] = b":010302002AD0\r\n"
    async with tmodbus.create_async_ascii_client(device.url, unit_id=1, baudrate=9600) as client:
        assert await client.read_holding_registers(0, 1) == [42]


async def test_an_rtu_server(device):
    router = ModbusRequestRouter()

    @router.register(ReadHoldingRegistersPDU)
    async def read(unit_id, request):
        return [42]

    server = AsyncRtuServer(device.url, router)
    await server.start()
    await device.send(REQUEST)
    await device.until(lambda: len(device.received) >= len(REPLY))
    await server.stop()
    assert device.received == REPLY


async def test_a_missing_port(tmp_path):
    with pytest.raises(ModbusConnectionError):
        await tmodbus.AsyncRtuTransport(str(tmp_path / "absent"), baudrate=9600).open()
