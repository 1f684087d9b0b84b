"""History files as one stream of samples."""

import os
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, closing
from typing import Self

import numpy as np

from ..errors import InputError, unknown
from ..files import FilePath
from ..samples import Clock, Floats, Samples
from .align import Track, aligned
from .cells import BAD
from .layout import Shape
from .notes import Notes, quoted
from .options import ReadOptions
from .recording import Recording
from .sequence import Rows, Shelf, in_order
from .source import Source

HOLD_STEPS = 3  # by default a value is held for this many of its tag's usual steps


def _folded(name: str) -> str:
    return " ".join(name.split()).casefold()


def _matches(name: str, tags: Collection[str]) -> list[str]:
    return [name] if name in tags else [tag for tag in tags if _folded(tag) == _folded(name)]


class History:
    """One or more files that follow each other in time. Made by `open_history`."""

    def __init__(self, paths: Sequence[FilePath], options: ReadOptions) -> None:
        if not paths:
            raise InputError("no history file was given")
        self._options = options
        self._detected, self._counted = Notes(), Notes()
        self.progress = 0.0
        self._recordings: list[Recording] = []
        with ExitStack() as resources:
            shelf = resources.enter_context(Shelf())
            order = None
            for path in paths:
                source = resources.enter_context(closing(Source(path, options, self._detected)))
                self._recordings.append(Recording(source, options, shelf, self._detected, order))
                order = order or self._recordings[-1].timing.date_order
            self._survey()
            self._resources = resources.pop_all()

    def _survey(self) -> None:
        first = self._recordings[0]
        self._file_clock = first.timing.clock
        self._wide = all(recording.shape is Shape.WIDE for recording in self._recordings)
        self.layout = str(first.shape)
        tags = dict.fromkeys(first.tags)
        for recording in self._recordings[1:]:
            if recording.timing.clock is not self._file_clock:
                raise recording.source.error(
                    f"its times are {recording.timing.clock}, but those of {first.source.name} are "
                    f"{self._file_clock}. Export both in the same way"
                )
            tags |= dict.fromkeys([tag for tag in recording.tags if not _matches(tag, tags)])
        self.tags = tuple(tags)
        if self._file_clock in (Clock.LOCAL, Clock.UTC):
            self._recordings.sort(key=lambda recording: recording.start)
        self._zone = self._options.zone() if self._file_clock is Clock.LOCAL else None
        self.clock = Clock.UTC if self._zone else self._file_clock
        self._steps = {tag: step for r in self._recordings[::-1] for tag, step in r.steps.items()}
        own = min(self._steps.values(), default=None)
        self.period = self._options.period or own
        if self._file_clock is Clock.ROWS:
            self.clock, self._aligns = Clock.ELAPSED if self.period else Clock.ROWS, False
        else:
            resampled = own is not None and abs((self.period or own) / own - 1) > 0.01
            self._aligns = not self._wide or resampled or self._options.max_age is not None
        if self._aligns:
            self.period = self.period or 1.0
            self._detected.say(f"Tags are sampled every {self.period:g} s, each at its latest value.")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    @property
    def notes(self) -> list[str]:
        """What was detected, and what the latest reading dropped."""
        return self._detected.sentences() + self._counted.sentences()

    def resolve(self, name: str) -> str:
        """The file's tag for a user's spelling of it."""
        found = _matches(name, self.tags)
        source = self._recordings[0].source
        if len(found) > 1:
            raise source.error(f"{quoted(name)} may be {' or '.join(map(quoted, found))}. Spell it exactly")
        if not found:
            raise source.error(str(unknown("tag", name, self.tags)))
        return found[0]

    def _rows(self, tags: Sequence[str]) -> Iterator[Rows]:
        """The rows of all files in order. Unless the files are wide, one tag at a time."""

        def chained() -> Iterator[Rows]:
            total, done = sum(recording.source.size for recording in self._recordings), 0
            for recording in self._recordings:
                own = [next(iter(_matches(tag, recording.tags)), None) for tag in tags]
                for tag in (tag for tag, found in zip(tags, own, strict=True) if found is None):
                    self._counted.count(f"Tags missing from {recording.source.name}", 1, quoted(tag))
                if self._wide or any(own):
                    for rows, progress in recording.rows(own, self._counted):
                        self.progress = max(self.progress, (done + progress * recording.source.size) / total)
                        yield rows
                done += recording.source.size

        if self._file_clock is Clock.ROWS:
            return self._numbered(chained())
        wraps = self._recordings[0].timing.wraps
        return in_order(chained(), Clock.UTC if self._zone else self.clock, wraps, self._zone, self._counted)

    def _numbered(self, stream: Iterator[Rows]) -> Iterator[Rows]:
        count = 0
        for rows in stream:
            yield rows._replace(
                times=np.arange(count, count := count + len(rows.lines)) * (self.period or 1.0)
            )

    def _begin(self, tags: Sequence[str] | None) -> tuple[str, ...]:
        self._counted, self.progress = Notes(), 0.0
        return self.tags if tags is None else tuple(map(self.resolve, tags))

    def _max_age(self, tag: str) -> float:
        return self._options.max_age or HOLD_STEPS * self._steps.get(tag, self.period or 1.0)

    def blocks(self, tags: Sequence[str] | None = None, *, unheld: Collection[str] = ()) -> Iterator[Samples]:
        """The samples of `tags`, from the start. Alignment gives a reading of an `unheld` tag once."""
        chosen = self._begin(tags)
        stream: Iterator[tuple[Floats, Floats]]
        if self._aligns and self.period and chosen:
            once = set(map(self.resolve, unheld))
            tracks = [
                Track(self._rows(group), [0.0 if tag in once else self._max_age(tag) for tag in group])
                for group in ([chosen] if self._wide else [(tag,) for tag in chosen])
            ]
            stream = aligned(tracks, self.period, min(track.next_time for track in tracks))
        else:
            stream = ((rows.times, rows.values) for rows in self._rows(chosen))
        for times, values in stream:
            values[values == BAD] = np.nan
            yield Samples(chosen, times, values, self.clock)
        self.progress = 1.0

    def readings(self) -> Iterator[Samples]:
        """Every value at its own time, unaligned. Unless the files are wide, a block holds one tag."""
        tags = self._begin(None)
        for group in [tags] if self._wide else [(tag,) for tag in tags]:
            for rows in self._rows(group):
                yield Samples(
                    group, rows.times, np.where(rows.values == BAD, np.nan, rows.values), self.clock
                )
        self.progress = 1.0


def open_history(paths: Sequence[FilePath] | FilePath, options: ReadOptions | None = None) -> History:
    """Detect the form of the files and return their reader, which is a context manager."""
    return History([paths] if isinstance(paths, str | os.PathLike) else paths, options or ReadOptions())
