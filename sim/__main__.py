"""``python -m embedsysid_sim``, the same as the command."""

import sys

from embedsysid_sim.cli import main

sys.exit(main())
