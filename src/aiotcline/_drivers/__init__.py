"""The drivers, one for each kind of port. `registry` picks among them."""
