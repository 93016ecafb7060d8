"""Any other port of pyserial's, through its blocking calls."""
