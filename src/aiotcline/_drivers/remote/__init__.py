"""Ports on other machines: `socket://`, `rfc2217://` and `esphome://`."""
