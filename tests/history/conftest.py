from types import SimpleNamespace

import numpy as np
import pytest

from embedsysid.history import ReadOptions, open_history


@pytest.fixture
def read(tmp_path):
    """Read paths, or texts as files, to the end."""

    def read_all(*contents, tags=None, unheld=(), **options):
        paths = []
        for number, content in enumerate(contents):
            if isinstance(content, str | bytes):
                path = tmp_path / f"file{number}.csv"
                path.write_bytes(content.encode() if isinstance(content, str) else content)
                content = path
            paths.append(content)
        with open_history(paths, ReadOptions(**options)) as history:
            blocks = list(history.blocks(tags, unheld=unheld))
            assert history.progress == 1
            assert all(block.values.flags.c_contiguous and block.times.flags.c_contiguous for block in blocks)
            return SimpleNamespace(
                tags=history.tags,
                clock=history.clock,
                period=history.period,
                notes=" ".join(history.notes),
                times=np.concatenate([np.empty(0), *(block.times for block in blocks)]),
                values=np.concatenate([block.values for block in blocks] or [np.empty((0, 0))]),
            )

    return read_all
