"""The one error that users are meant to see, and what no message may show."""

import difflib
import re
from collections.abc import Iterable, Iterator
from urllib.parse import unquote, unquote_plus

HIDDEN = "***"
# To SQLAlchemy, a user may hold @ and a password anything, so this goes on to the URI's last @.
_PASSWORD = re.compile(
    r"""(?<!http)(?<!https)(?<!ray)://(?!\[)[^:/\n]*:
        (?P<database>(?:[^@\s]|(?:[ \t]|\n[ ]{4})(?!\S*://))*(?:@\S*)?)@
      | ://(?P<token>[^:/\s]+):?@(?!\S*@)
      | ://(?!\[)[^:/\s]*:(?P<web>(?!\d+[\s'"])(?:[^@\s]|[ ](?!\S*://))*(?:@\S*)?)@""",
    re.VERBOSE,
)
_OPTION = re.compile(r"[?&;] ?([\w%.-]+)=")
_SECRET_OPTION = re.compile(r"pass|pwd|token|secret|key|cred|sig|odbc_connect|dsn|conninfo", re.I)
_WHOLE_URI = re.compile(r"(?:^|\n *uri: )(?:[\w.+]+=)?[\w+]+://[^\n]*\Z")


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the fix.

    Example:
        >>> import cklpe
        >>> try:
        ...     cklpe.design([[1, 0], [0, 1]], budget=0)
        ... except cklpe.InputError as error:
        ...     print(error)
        budget is 0. Give a whole number, 1 or more.
    """

    def __init__(self, message: object = "") -> None:
        super().__init__(without_passwords(str(message)))


def _option_end(text: str, start: int) -> int:
    """Where an option's value ends. It may hold spaces only if its URI's end is plain to see."""
    before = text[:start]
    quoted = re.search(r"""(?:^|[\s=])(['"])[^\s'"]*://[^\n]*\Z""", before)
    if quoted and not re.search(rf"{quoted[1]}\s", quoted[0][2:]):
        end = rf"{quoted[1]}[.,:)]?(?:\s|\Z)"
    else:
        end = r"\n(?! {4})" if _WHOLE_URI.search(before) else r"\s"
    return start + len(re.split(rf"&[\w%.-]+=|{end}", text[start:], maxsplit=1)[0])


def _secret_spans(text: str) -> Iterator[tuple[int, int]]:
    if "://" not in text:
        return
    for found in _PASSWORD.finditer(text):
        # A web address with a user alone carries a token; a database's user is no secret.
        if found.lastgroup != "token" or text[: found.start()].endswith(("http", "https")):
            yield found.span(str(found.lastgroup))
    for found in _OPTION.finditer(text, text.index("://")):
        if _SECRET_OPTION.search(unquote(found[1])):
            yield found.end(), _option_end(text, found.end())


def without_passwords(text: str, uri: str = "") -> str:
    """`text` with the passwords and tokens of every URI in it hidden.

    Those of `uri` are hidden wherever they stand, since a driver's error may quote a part of one.
    """
    shown = ""
    place = 0
    for start, end in sorted(_secret_spans(text)):
        if start > place:
            shown += text[place:start] + HIDDEN
        place = max(place, end)
    shown += text[place:]
    secrets = [uri[start:end] for start, end in _secret_spans(uri)]
    secrets += [decode(secret) for secret in secrets for decode in (unquote, unquote_plus)]
    parts = {part for secret in secrets for part in (secret, *re.split("[@/?#:]", secret)) if part}
    for part in sorted(parts, key=len, reverse=True):
        shown = re.sub(rf"(?<![^\W_]){re.escape(part)}(?![^\W_])", HIDDEN, shown)
    return shown


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or lists them where none is near."""
    options = list(known)
    near = difflib.get_close_matches(word, options, n=1)
    if near:
        return f"Did you mean {near[0]!r}?"
    return f"Choose from: {', '.join(options[:20])}{', ...' if len(options) > 20 else ''}."


def describe(error: BaseException) -> str:
    """An exception in one line."""
    text = without_passwords(str(error))
    return ": ".join([type(error).__name__, *text.strip().splitlines()[:1]])
