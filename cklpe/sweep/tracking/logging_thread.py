"""Logging to MLflow beside the computation, so that a slow or dead store never holds it up."""

import queue
import threading
from collections.abc import Callable

from cklpe.sweep.tracking.tracker import Tracker

_GRACE_SECONDS = 5.0


class LoggingThread:
    """Runs entries against a tracker in one background thread, and stops at the first error."""

    def __init__(self, open_tracker: Callable[[], Tracker]) -> None:
        self._open_tracker = open_tracker
        self._entries: queue.SimpleQueue[Callable[[Tracker], None] | None] = queue.SimpleQueue()
        self._writing = threading.Lock()
        self._abandoned = False
        self._thread = threading.Thread(target=self._work, daemon=True)
        self.error: Exception | None = None

    def start(self) -> None:
        if self._thread.ident is None:
            self._thread.start()

    def add(self, entry: Callable[[Tracker], None]) -> None:
        self._entries.put(entry)

    def finish(self) -> None:
        """Wait until every entry is logged, or one has failed."""
        self.start()
        self._entries.put(None)
        self._thread.join()

    def abandon(self) -> None:
        """Drop what is queued, but let the run in hand end, so that none stays RUNNING."""
        self._abandoned = True
        if self._writing.acquire(timeout=_GRACE_SECONDS):
            self._writing.release()

    def _work(self) -> None:
        try:
            tracker = self._open_tracker()
            while (entry := self._entries.get()) is not None:
                with self._writing:
                    if self._abandoned:
                        return
                    entry(tracker)
        except Exception as error:  # whatever it is, the results are on disk for the next run
            self.error = error
