"""Ports that the loop cannot watch: Windows's, and any other of pyserial's."""
