"""zigpy, and its radio libraries bellows and zigpy-znp."""

import asyncio
from unittest.mock import Mock

import bellows.uart
import pytest
import zigpy.serial
import zigpy_znp.api
import zigpy_znp.commands
import zigpy_znp.config

ASH_RESET, ASH_RESET_ACK = bytes.fromhex("c038bc7e"), bytes.fromhex("1ac1020b0a527e")
ZNP_PING, ZNP_PONG = bytes.fromhex("fe00210120"), bytes.fromhex("fe02610159063d")


async def connect(url, **settings):
    loop, factory = asyncio.get_running_loop(), zigpy.serial.SerialProtocol
    transport, protocol = await zigpy.serial.create_serial_connection(
        loop, factory, url, **settings
    )
    await protocol.wait_until_connected()
    return transport, protocol


@pytest.mark.parametrize("flow_control", [None, "hardware", "software"])
async def test_zigpy_talks_flushes_and_reopens(device, flow_control):
    device.replies[b"ping"] = b"pong"
    for _ in range(2):
        transport, protocol = await connect(device.url, flow_control=flow_control)
        transport.write(b"ping")
        await transport.flush()
        await device.until(lambda protocol=protocol: protocol._buffer == b"pong")
        await protocol.disconnect()
    assert device.received == b"pingping"


async def test_zigpy_opens_a_tcp_url(tcp):
    transport, protocol = await connect(tcp.url.replace("socket", "tcp"))
    transport.write(b"last words")
    await protocol.disconnect()
    await tcp.until(lambda: tcp.received)
    assert tcp.received == b"last words"


async def test_zigpy_recognises_a_locked_port(pty):
    _, protocol = await connect(pty.url)
    with pytest.raises(PermissionError, match="locked by another application"):
        await connect(pty.url)
    await protocol.disconnect()


async def test_zigpy_recognises_a_missing_port(tmp_path):
    with pytest.raises(FileNotFoundError):
        await connect(tmp_path / "absent")


@pytest.mark.parametrize("use_thread", [False, True])
async def test_bellows_resets_the_radio(device, use_thread):
    device.replies[ASH_RESET] = ASH_RESET_ACK
    config = {"path": device.url, "baudrate": 115200, "flow_control": None}
    api = Mock(**{"connection_lost.return_value": None})
    gateway = await bellows.uart.connect(config, api, use_thread=use_thread)
    assert await gateway.reset()
    gateway.close()
    await device.until(lambda: api.connection_lost.called)
    api.connection_lost.assert_called_once_with(None)


async def test_bellows_hears_of_an_unplug(device):
    config, api = {"path": device.url, "baudrate": 115200, "flow_control": "hardware"}, Mock()
    await bellows.uart.connect(config, api, use_thread=False)
    await device.unplug()
    await device.until(lambda: api.connection_lost.called)
    assert api.connection_lost.call_count == 1


async def test_znp_toggles_the_pins_and_pings(device):
    device.replies[ZNP_PING] = ZNP_PONG
    znp = zigpy_znp.api.ZNP(zigpy_znp.config.CONFIG_SCHEMA({"device": {"path": device.url}}))
    await znp.connect(test_port=False)
    assert (await znp._skip_bootloader()).Capabilities == 0x0659
    assert (await znp.request(zigpy_znp.commands.SYS.Ping.Req())).Capabilities == 0x0659
    await znp.disconnect()
