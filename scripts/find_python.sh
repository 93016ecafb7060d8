#!/bin/sh
# Print the path of a Python 3.$1 or later, from PATH or else from pyenv, or nothing.
IFS=:
for folder in $PATH "${PYENV_ROOT:-$HOME/.pyenv}"/versions/*/bin; do
  for python in "$folder"/python3 "$folder"/python3.[0-9][0-9]; do
    if "$python" -c "import sys, ensurepip; sys.exit(sys.version_info < (3, $1))" 2>/dev/null; then
      echo "$python"
      exit
    fi
  done
done
