"""Worker threads, timers and system calls. Nothing here knows what a port is."""
