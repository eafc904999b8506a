"""Which store a tracking URI names, and whether it can be used."""

import os
from pathlib import Path
from urllib.parse import unquote

from cklpe.errors import InputError, describe, without_passwords
from cklpe.sweep.config.schema import TRACKING_URI

_SQLITE = "sqlite:///"


def sqlite_uri(file: Path) -> str:
    return _SQLITE + str(file).replace("%", "%25").replace("?", "%3F")


def sqlite_file(uri: str) -> Path | None:
    """The file that `uri` names: decoded as SQLAlchemy does, unless only the literal one fits."""
    if not uri.startswith(_SQLITE):
        return None
    text = uri.removeprefix(_SQLITE)
    literal = Path(text)
    decoded = Path(unquote(text))
    pasted = os.path.isdir(literal.parent) and not os.path.isdir(decoded.parent)
    return literal if pasted else decoded


def is_server(uri: str) -> bool:
    return uri.startswith(("http://", "https://"))


def is_database(uri: str) -> bool:
    """Whether MLflow's client would open the store's tables itself."""
    return not is_server(uri) and not uri.startswith("databricks")


def resolve_uri(given: str | None) -> str:
    """The store to use, with an SQLite path made absolute so that it holds from any folder."""
    uri = given or os.environ.get("MLFLOW_TRACKING_URI") or f"{_SQLITE}mlflow.db"
    if not TRACKING_URI.accepts(uri):
        raise InputError(f"Cannot track to {without_passwords(uri)!r}. Give {TRACKING_URI.wanted}.")
    file = sqlite_file(uri)
    return sqlite_uri(file.resolve()) if file else uri


def client_uri(uri: str) -> str:
    """`uri` as the installed SQLAlchemy wants it: only from 2.1 on does it decode a path."""
    file = sqlite_file(uri)
    if file is None:
        return uri
    from sqlalchemy.engine import URL

    return URL.create("sqlite", database=str(file)).render_as_string()


def check_driver(uri: str) -> None:
    """Refuse a database that this Python cannot talk to. Connects to nothing."""
    if uri.startswith(_SQLITE) or not is_database(uri):
        return
    from sqlalchemy.engine import make_url
    from sqlalchemy.exc import ArgumentError

    shown = without_passwords(uri)
    try:
        make_url(uri).get_dialect().import_dbapi()
    except ImportError as error:
        raise InputError(
            f"The database driver for {shown!r} is missing ({describe(error)}). Install it, "
            "or name one that you have, as in postgresql+psycopg2:// or mysql+pymysql://."
        ) from None
    except (ArgumentError, ValueError):  # their text may quote a part of the password
        raise InputError(
            f"SQLAlchemy cannot read the {uri.partition(':')[0]} URI. Check the driver's name, "
            "and the form USER:PASSWORD@HOST:PORT/DATABASE, with any @ in a password as %40."
        ) from None


def check_experiment(uri: str, name: str) -> None:
    if uri.startswith("databricks") and not name.startswith("/"):
        raise InputError(
            f"Databricks names an experiment by its path in the workspace, and {name!r} is none. "
            f"Give tracking.experiment=/Users/YOUR_LOGIN/{name}"
        )
