"""The driver interface, the line model, and what else drivers share."""
