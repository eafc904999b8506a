"""Where Ray's head is, and whether it still answers."""

import os
import socket
import threading
import time
from urllib.parse import urlsplit

from cklpe.errors import InputError
from cklpe.terminal import BAD_INPUT, complain

PROBE_SECONDS = 3
_WATCH_SECONDS = 1.0
_RAYS_PATIENCE = "RAY_gcs_rpc_server_reconnect_timeout_s"


class HeadLost(InputError):
    """Ray went away during a sweep. The shards saved so far are whole."""


def chosen_address(given: str | None) -> str | None:
    """The cluster to join, or None for a private Ray. RAY_ADDRESS counts as in `ray.init`."""
    address = (os.environ.get("RAY_ADDRESS") or given) if given in (None, "auto") else given
    return None if address == "local" else address


def unreachable(address: str, cause: str) -> InputError:
    inherited = address == os.environ.get("RAY_ADDRESS")
    named = f"RAY_ADDRESS={address}" if inherited else address
    unset = "unset RAY_ADDRESS and " if inherited else ""
    return InputError(
        f"Cannot reach Ray at {named} ({cause}). Give the HOST:PORT that `ray start --head` "
        f"printed, or {unset}leave out ray.address to run locally."
    )


def why_silent(address: str) -> str | None:
    """Why nothing accepts a connection at `address`, or None if something does."""
    try:
        parts = urlsplit(address if "://" in address else f"//{address}")
        if parts.scheme not in ("", "ray") or not parts.hostname or not parts.port:
            return "not of the form HOST:PORT"
        socket.create_connection((parts.hostname, parts.port), PROBE_SECONDS).close()
    except (OSError, ValueError) as error:
        return getattr(error, "strerror", None) or str(error)
    return None


class HeadWatch:
    """Notices a dead head before Ray does, which would end this process with a raw log line."""

    def __init__(self, address: str | None) -> None:
        self._address = address
        self._rays_patience = float(os.environ.get(_RAYS_PATIENCE, 60))
        self._silent_for = 0.0
        self._stopped = threading.Event()
        if address:
            threading.Thread(target=self._watch, daemon=True).start()

    def answers(self) -> bool:
        return not self._address or not why_silent(self._address)

    def lost(self) -> HeadLost:
        where = f" at {self._address}" if self._address else ""
        return HeadLost(
            f"Lost Ray{where}: its head or this machine's node stopped answering. Finished shards "
            "are saved. To resume, run the same command on a working Ray, with output_dir set to "
            "this sweep's folder (by default, the newest under outputs/)."
        )

    def check(self) -> None:
        if self._silent_for > self._rays_patience / 4:
            raise self.lost()

    def stop(self) -> None:
        self._stopped.set()

    def _watch(self) -> None:
        while not self._stopped.wait(_WATCH_SECONDS):
            # Summed by probe, so that time spent suspended does not count.
            began = time.monotonic()
            if self.answers():
                self._silent_for = 0.0
                continue
            self._silent_for += _WATCH_SECONDS + min(time.monotonic() - began, PROBE_SECONDS)
            if self._silent_for > self._rays_patience * 3 / 4 and not self._stopped.is_set():
                # The sweep is stuck inside Ray, which is about to end the process anyway.
                complain(f"error: {self.lost()}")
                os._exit(BAD_INPUT)
