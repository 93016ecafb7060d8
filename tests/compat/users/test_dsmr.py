"""dsmr-parser, which reads smart meters."""

import asyncio
from decimal import Decimal

import pytest
from dsmr_parser import telegram_specifications
from dsmr_parser.clients import SERIAL_SETTINGS_V5, AsyncSerialReader, SerialReader
from dsmr_parser.clients.protocol import create_dsmr_reader

TELEGRAM = b"/ISk5\\2MT382-1004\r\n\r\n1-0:1.8.1(00001.001*kWh)\r\n!\r\n"
READING, SPECIFICATION = Decimal("1.001"), telegram_specifications.V2_2


async def broadcast(device, reading):
    """A meter repeats itself, since it cannot know when its reader has opened the port."""
    reading = asyncio.ensure_future(reading)
    async with asyncio.timeout(5):
        while not (await asyncio.wait([reading], timeout=0.05))[0]:
            await device.send(TELEGRAM)
    return reading.result().ELECTRICITY_USED_TARIFF_1.value


async def test_the_protocol_reads_until_an_unplug(device):
    queue = asyncio.Queue()
    transport, protocol = await create_dsmr_reader(device.url, "2.2", queue.put_nowait)
    assert await broadcast(device, queue.get()) == READING
    await device.unplug()
    await asyncio.wait_for(protocol.wait_closed(), 5)
    assert transport.is_closing()


async def test_the_stream_reader(device):
    queue, reader = (
        asyncio.Queue(),
        AsyncSerialReader(device.url, {**SERIAL_SETTINGS_V5}, SPECIFICATION),
    )
    task = asyncio.create_task(reader.read(queue))
    assert await broadcast(device, queue.get()) == READING
    task.cancel()
    await asyncio.wait([task])


@pytest.mark.parametrize("method", ["read", "read_as_object"])
async def test_the_blocking_reader(device, method):
    reader = SerialReader(device.url, {**SERIAL_SETTINGS_V5, "timeout": 1}, SPECIFICATION)
    telegrams = getattr(reader, method)()
    assert await broadcast(device, asyncio.to_thread(next, telegrams)) == READING
    telegrams.close()
