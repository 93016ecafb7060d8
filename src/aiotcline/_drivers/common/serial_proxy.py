"""The `serial` object of a port that pyserial did not open."""

from collections.abc import Callable
from typing import Any

from serial import SerialBase, SerialException

from ..._types.capabilities import Support
from ..._types.settings import Levels, Settings
from ..._types.status import ModemLines
from . import pyserial_private
from .interface import Driver


class Facade(SerialBase):
    """Reports settings and modem lines, and passes changes to them on to its driver."""

    driver: "NativeDriver | None" = None
    opener: "Callable[..., NativeDriver] | None" = None
    """Makes the driver, if `serial_for_url` made this object first."""

    def open(self) -> None:
        """Count as open. The device is opened when a transport takes this object over."""
        pyserial_private.replace_steps(self, configure=lambda: None, modem=lambda: None)
        self.is_open = True

    def close(self) -> None:
        """Count as closed."""
        self.is_open = False

    def read(self, *_: Any) -> Any:
        """Raise `SerialException`: only the transport moves bytes."""
        raise SerialException(f"{self.port}: read and write through the transport")

    write = read

    def reset_input_buffer(self) -> None:
        """Discard the input that the driver holds."""
        if self.driver:
            self.driver.on_the_loop(self.driver.purge_now)

    def reset_output_buffer(self) -> None:
        """Discard the output that the driver holds."""
        if driver := self.driver:
            driver.on_the_loop(driver.discard_output)

    def _lines(self) -> ModemLines:
        return self.driver.lines_now() if self.driver else ModemLines()

    in_waiting = property(lambda self: self.driver.input_waiting() if self.driver else 0)
    out_waiting = property(lambda self: self.driver.queued() if self.driver else 0)
    cts = property(lambda self: self._lines().cts)
    dsr = property(lambda self: self._lines().dsr)
    ri = property(lambda self: self._lines().ri)
    cd = property(lambda self: self._lines().cd)


class NativeDriver(Driver):
    """A driver behind a `Facade`, which cannot await, and so needs these plain methods."""

    def show_through(self, facade: Facade | None = None) -> None:
        """Make `facade`, or a new one, this driver's `serial` object."""
        if facade is None:
            facade = Facade()
            facade.port = self.name
        self.serial, facade.driver, facade.is_open = facade, self, True
        pyserial_private.store_settings(facade, self.settings)

        def configure() -> None:
            settings = pyserial_private.settings_of(facade, self.settings)
            self.on_the_loop(lambda: self.apply_now(settings))

        def set_lines() -> None:
            levels = {"dtr": bool(facade.dtr), "rts": bool(facade.rts)}
            self.on_the_loop(lambda: self.set_lines_now(levels))

        def set_break() -> None:
            if self.capabilities.send_break is Support.UNSUPPORTED:
                raise self.unsupported("send a break")
            on = bool(facade.break_condition)
            self.on_the_loop(lambda: self.set_break_now(on))

        pyserial_private.replace_steps(
            facade,
            configure=configure,
            modem=set_lines,
            set_break=set_break,
            close=self.close_by_hand,
        )

    def hide(self) -> None:
        """Leave the `serial` object closed."""
        pyserial_private.restore_steps(self.serial)
        assert isinstance(self.serial, Facade)
        self.serial.driver = None
        self.serial.close()

    def apply_now(self, settings: Settings) -> None:
        """Take on new settings, without waiting for the line or for an answer."""
        self.settings = settings
        pyserial_private.store_settings(self.serial, settings)
        if self.pacer:
            self.pacer.retime(settings.char_time)

    def set_lines_now(self, levels: Levels) -> None:
        """Set DTR and RTS, without waiting for an answer."""
        pyserial_private.store(self.serial, **levels)

    def set_break_now(self, on: bool) -> None:
        """Start or end a break, without waiting for the line or for an answer."""

    def lines_now(self) -> ModemLines:
        """Return the modem lines as last seen."""
        return ModemLines(dtr=bool(self.serial.dtr), rts=bool(self.serial.rts))

    def purge_now(self) -> None:
        """Discard input, without waiting for an answer."""
