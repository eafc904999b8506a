"""Which encoding a file is in, where it is not UTF-8."""

import codecs
import re
from collections.abc import Iterable

from cklpe.errors import InputError
from cklpe.notices import Notices, Topic

UNCLEAR_ENCODING = "the text is not UTF-8, and its encoding is unclear. Save the file as UTF-8."

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = {f"cp{page}": f"Windows-{page}" for page in (874, *range(1250, 1258))} | {
    "koi8-r": "KOI8-R",
    "cp866": "code page 866",
    "cp932": "Shift JIS",
    "cp949": "EUC-KR",
    "gb18030": "GB 18030",
    "big5hkscs": "Big5",
}
_MOST_WORDS = 2000
_FEWEST_BYTES = 8  # outside ASCII; with fewer, a detector answers at random
_LEAST_CONFIDENCE = 0.09  # chardet scores a list of names far below prose
_LEAD = 1.25  # over the best encoding that gives other text
_WORD = re.compile(rb"[^\x00-\x40]+")
# What other code pages look like when read as Windows-1252: runs of accents, symbols inside
# words, and capitals after small letters.
_NOT_WESTERN = re.compile(
    r"[À-ÖØ-öø-ÿ]{4}|^[À-ÖØ-öø-ÿ]{3}$|[a-zß-ÿ][À-ÖØ-ÞŠŒŽŸ]|[\ufffdƒˆ˜¤¦¨¬¯¸]"
    r"|[^\W\d_][¡¢£¥§©±¹³¼-¿†‡‰‚„]+[^\W\d_]|[^\x00-\x7f][¡¿¼-¾]"
)
# Bytes of an unclear encoding become private-use characters. They stay distinct, and do no harm
# in a column that nobody reads.
_PRIVATE = 0x10FF00
_TO_PRIVATE = {byte: _PRIVATE + byte for byte in range(0x80, 0x100) if byte != 0xA0}
_ILLEGIBLE = re.compile(f"[{chr(_PRIVATE + 0x80)}-{chr(_PRIVATE + 0xFF)}]")


def wide_encoding(start: bytes) -> str | None:
    """UTF-16 or UTF-32, if a file that starts like this is in one of them."""
    marked = next((encoding for mark, encoding in _MARKS if start.startswith(mark)), None)
    if marked is None and start.count(0) > len(start) // 4:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return marked


def is_utf8(raw: bytes) -> bool:
    if raw.isascii():
        return True
    try:
        raw.decode()
    except UnicodeDecodeError:
        return False
    return True


def is_illegible(text: str) -> bool:
    """Whether `text` holds bytes of an encoding that could not be told."""
    return _ILLEGIBLE.search(text) is not None


def decode(raw: bytes, code_page: str | None) -> str:
    if code_page is not None:
        try:
            return raw.decode(code_page)
        except UnicodeDecodeError:
            return raw.decode(code_page, "surrogateescape").translate(
                {0xDC00 + byte: private for byte, private in _TO_PRIVATE.items()}
            )
    return raw.decode("latin-1").translate(_TO_PRIVATE)


def guess_code_page(blocks: Iterable[bytes], name: str, notices: Notices) -> str | None:
    """The code page of a whole file that is not UTF-8, or None if that is unclear."""
    words: dict[bytes, None] = {}
    row = 0
    first_fault = 0
    some_utf8 = False
    for block in blocks:
        for place, line in enumerate([] if block.isascii() else block.split(b"\n")):
            if line.isascii():
                continue
            if is_utf8(line):
                some_utf8 = True
                continue
            first_fault = first_fault or row + place + 1
            if len(words) < _MOST_WORDS:
                words |= {w[:200]: None for w in _WORD.findall(line[: 10**5]) if not w.isascii()}
        if some_utf8 and first_fault:
            raise InputError(f"{name}, row {first_fault}: {UNCLEAR_ENCODING}")
        row += block.count(b"\n")
    odd = sum(bool(_NOT_WESTERN.search(word.decode("cp1252", "replace"))) for word in words)
    # The commonest case is a few Western words, which are too few for the detector. They pass as
    # Windows-1252 if at most a fifth look odd in it.
    code_page = _detect(b" ".join(words)) or ("cp1252" if 5 * odd <= len(words) else None)
    if code_page is not None:
        title = _CODE_PAGES[code_page]
        notices.note(
            f"{name} is not UTF-8 and was read as {title}. If names look wrong, save it as UTF-8.",
            Topic.GUESSED_ENCODING,
        )
    return code_page


def _detect(sample: bytes) -> str | None:
    if sum(byte > 127 for byte in sample) < _FEWEST_BYTES:
        return None
    import chardet

    guesses = chardet.detect_all(
        sample, ignore_threshold=True, compat_names=False, include_encodings=_CODE_PAGES
    )
    scores = {codecs.lookup(g["encoding"]).name: g["confidence"] for g in guesses if g["encoding"]}
    best = max(scores, key=scores.__getitem__, default="")
    if best not in _CODE_PAGES or scores[best] < _LEAST_CONFIDENCE:
        return None
    text = decode(sample, best)
    rivals = (score for page, score in scores.items() if decode(sample, page) != text)
    return best if scores[best] >= _LEAD * max(rivals, default=0) else None
