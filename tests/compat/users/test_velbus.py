"""velbus-aio, whose protocol is a buffered one."""

from unittest.mock import AsyncMock

import pytest
from velbusaio.controller import Velbus
from velbusaio.exceptions import VelbusConnectionFailed
from velbusaio.handler import PacketHandler

TYPE_REQUEST, BUS_ACTIVE = bytes.fromhex("0ffb0140b504"), bytes.fromhex("0ff800010aee04")


async def test_a_request_and_a_message(device, tmp_path, monkeypatch):
    monkeypatch.setattr(PacketHandler, "handle", handle := AsyncMock())
    device.replies[TYPE_REQUEST] = BUS_ACTIVE
    velbus = Velbus(device.url, cache_dir=str(tmp_path))
    await velbus.connect()
    await velbus.sendTypeRequestMessage(1)
    await device.until(lambda: handle.called)
    assert handle.call_args.args[0].command == 0x0A
    await velbus.stop()


async def test_a_missing_port(tmp_path):
    with pytest.raises(VelbusConnectionFailed):
        await Velbus(str(tmp_path / "absent"), cache_dir=str(tmp_path)).connect()
