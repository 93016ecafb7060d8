"""What every port does, whatever its driver: its life, the order of output, and input."""
