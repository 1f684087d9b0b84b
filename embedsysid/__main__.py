"""``python -m embedsysid``: the same as the ``embedsysid`` command."""

import sys

from embedsysid.cli import main

sys.exit(main())
