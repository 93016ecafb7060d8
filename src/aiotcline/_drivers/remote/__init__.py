"""Ports on other machines: `socket://` and `rfc2217://`."""
