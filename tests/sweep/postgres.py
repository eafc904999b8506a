"""A PostgreSQL server of the tests' own: on loopback, on a free port, in a temporary folder."""

import os
import pwd
import shutil
import signal
import subprocess
import tempfile
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from urllib.parse import quote

import pytest

from tests.launching import free_port, wait_for
from tests.sweep.stores import execute

PASSWORD = "SECRET/%@ SECRET"


def _programs():
    """Debian keeps the server's programs off the path."""
    on_path = shutil.which("initdb")
    found = [on_path] if on_path else sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
    if not found:
        pytest.skip("PostgreSQL is not installed")
    pytest.importorskip("psycopg")
    return Path(found[-1]).resolve().parent


class Postgres:
    def __init__(self, folder):
        self.programs = _programs()
        self.port = free_port()
        self._numbers = count()
        self._options = {"cwd": folder, "stdout": subprocess.DEVNULL}
        if os.geteuid() == 0:  # PostgreSQL refuses to run as root
            nobody = pwd.getpwnam("nobody")
            os.chown(folder, nobody.pw_uid, nobody.pw_gid)
            self._options |= {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
        settings = ["-U", "ada", "-A", "scram-sha-256", "-E", "UTF8", "--no-locale", "--no-sync"]
        (password := Path(folder, "password")).write_text(PASSWORD)
        password.chmod(0o644)
        command = [self.programs / "initdb", "-D", "data", f"--pwfile={password}", *settings]
        subprocess.run(command, check=True, **self._options)

    def start(self):
        address = ["-h", "127.0.0.1", "-p", str(self.port)]
        command = [self.programs / "postgres", "-D", "data", *address, "-k", "", "-F"]
        self._server = subprocess.Popen(command, stderr=subprocess.DEVNULL, **self._options)
        probe = [self.programs / "pg_isready", "-q", *address]
        wait_for(lambda: self._server.poll() or subprocess.run(probe).returncode == 0)
        assert self._server.poll() is None

    def stop(self):
        self._server.send_signal(signal.SIGINT)
        self._server.wait()

    def uri(self, database, user="ada"):
        return f"postgresql://{user}:{quote(PASSWORD, safe='')}@127.0.0.1:{self.port}/{database}"

    def new_database(self, like="template0"):
        name = f"db{next(self._numbers)}"
        template = like.rpartition("/")[2]
        execute(
            self.uri("postgres"),
            # MLflow keeps its connections, and a database in use cannot be copied.
            f"SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = '{template}'",
            f"CREATE DATABASE {name} TEMPLATE {template}",
        )
        return self.uri(name)

    def dump(self, uri, *options):
        """The database's schema and rows. Newer versions of pg_dump add a random key."""
        text = subprocess.check_output([self.programs / "pg_dump", *options, uri], text=True)
        return [line for line in text.splitlines() if "restrict " not in line]


@contextmanager
def running_postgres():
    with tempfile.TemporaryDirectory() as folder:
        server = Postgres(folder)
        server.start()
        try:
            yield server
        finally:
            server.stop()
