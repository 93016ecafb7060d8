collect_ignore = ["users"]  # `make test-users` runs those, in an environment of their own.
