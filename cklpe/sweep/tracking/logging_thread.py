"""Logging to MLflow beside the computation, so that a slow or dead store never holds it up."""

import math
import queue
import threading
import time
from collections.abc import Callable

from cklpe.sweep.tracking.tracker import Tracker, may_pass

_GRACE_SECONDS = 5.0
# How long a sweep that has ended waits for a server that is busy, and for one that is not there.
_BUSY_SECONDS = 60.0
_ABSENT_SECONDS = 4.0
_ABSENT = "NewConnectionError", "NameResolutionError", "SSLError"  # MLflow keeps only their text
_FIRST_PAUSE = 0.25
_LONGEST_PAUSE = 4.0

LoggingStep = Callable[[Tracker], None]


def _is_absent(error: Exception) -> bool:
    # SQLAlchemy's error holds no statement where it could not connect.
    no_connection = getattr(error.__cause__, "statement", "") is None
    return no_connection or any(name in str(error) for name in _ABSENT)


class LoggingThread:
    """Takes steps with a tracker in one background thread, and stops at an error that lasts.

    For a `remote` store, a step is tried again for as long as the sweep computes, and a little
    longer.
    """

    def __init__(self, open_tracker: Callable[[], Tracker], *, remote: bool) -> None:
        self._open_tracker = open_tracker
        self._remote = remote
        self._tracker: Tracker | None = None
        self._steps: queue.SimpleQueue[LoggingStep | None] = queue.SimpleQueue()
        self._writing = threading.Lock()
        self._abandoned = threading.Event()
        self._awaited_since = math.inf
        self._thread = threading.Thread(target=self._work, daemon=True)
        self.error: Exception | None = None

    def start(self) -> None:
        if self._thread.ident is None:
            self._thread.start()

    def add(self, step: LoggingStep) -> None:
        self._steps.put(step)

    def finish(self) -> None:
        """Wait until every step is taken, or one has failed."""
        self.start()
        self._awaited_since = time.monotonic()
        self._steps.put(None)
        self._thread.join()

    def abandon(self) -> None:
        """Drop what is queued, but let the run in hand end, so that none stays RUNNING."""
        self._abandoned.set()
        self._steps.put(None)
        if self._writing.acquire(timeout=_GRACE_SECONDS):
            self._writing.release()

    def _work(self) -> None:
        try:
            while (step := self._steps.get()) is not None:
                self._persist(step)
        except Exception as error:  # whatever it is, the results are on disk for the next run
            self.error = error

    def _persist(self, step: LoggingStep) -> None:
        """Take `step`, again and again while its error may pass and there is time."""
        failing_since = None
        pause = _FIRST_PAUSE
        while not self._abandoned.is_set():
            try:
                return self._take(step, again=failing_since is not None)
            except Exception as error:
                now = time.monotonic()
                failing_since = failing_since or now
                patience = _ABSENT_SECONDS if _is_absent(error) else _BUSY_SECONDS
                left = max(failing_since, self._awaited_since) + patience - now
                if left <= 0 or not (self._remote and may_pass(error)):
                    raise
            self._abandoned.wait(min(pause, left))
            pause = min(2 * pause, _LONGEST_PAUSE)

    def _take(self, step: LoggingStep, *, again: bool) -> None:
        if self._tracker is None:
            self._tracker = self._open_tracker()
        elif again:
            self._tracker.refresh()
        with self._writing:
            if not self._abandoned.is_set():
                step(self._tracker)
