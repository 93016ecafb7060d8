"""DMX512: each frame is a break, a mark, a start code and 512 levels, at 250 kbaud."""

from simulation import run

import aiotcline

DMX = "250000,8N2"
FADE = (0, 128, 255)


async def main(url):
    async with aiotcline.open_port(url, DMX) as port:
        for level in FADE:
            await port.send_break(176e-6, mark_after=12e-6)  # It waits for the previous frame.
            await port.write(bytes([0, level]) + bytes(511))


async def lamp(port):
    for _ in FADE:
        await port.readexactly(await port.wait_break())
        print("the lamp's level is", (await port.readexactly(513))[1])


if __name__ == "__main__":
    run(main, lamp, detect_break=True, baudrate=DMX)
