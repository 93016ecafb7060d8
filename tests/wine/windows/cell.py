"""One cell of the endings table, on a port that is busy until it has been closed."""

import sys

from ...endings import program
from . import sharing

sharing.enforce()
program.is_free = sharing.is_free
program.main(sys.argv[1])
