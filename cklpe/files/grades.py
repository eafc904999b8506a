"""Rewards that are written as words, such as PASS and FAIL."""

import polars as pl

from cklpe.files.spellings import BLANKS

Scale = dict[str, float]  # each word's value


def _scale(good: str, bad: str) -> Scale:
    return dict.fromkeys(good.split(", "), 1.0) | dict.fromkeys(bad.split(", "), 0.0)


# A column keeps to one scale: beside `correct`, or beside numbers, `failed` may mean that there
# was no result at all. So may `error`, `timeout` and `skipped`, which are on none.
_SCALES = (
    _scale(
        "pass, passed, success, successful, succeeded, ok, bestanden, erfolg, erfolgreich, réussi, "
        "succès, aprobado, éxito, aprovado, sucesso, успех, 合格, 通过, 成功",
        "fail, failed, failure, unsuccessful, not passed, nok, not ok, nicht bestanden, "
        "durchgefallen, misserfolg, fehlgeschlagen, échoué, échec, reprobado, fracaso, fallo, "
        "reprovado, falha, неудача, 不合格, 未通过, 失败, 失敗",
    ),
    _scale(
        "correct, right, korrekt, correcto, correto, 正确, 正解",
        "incorrect, wrong, inkorrekt, incorrecto, incorreto, 不正确, 不正解",
    ),
    _scale("win, won", "loss, lose, lost"),
    _scale("✓, ✔, ✅", "✗, ✘, ❌"),
)
_EMOJI_STYLE = "\ufe0f"


def words_in(cells: pl.Series) -> pl.Series:
    """Text as the scales spell it, with null for a blank."""
    words = cells.cast(pl.String).str.strip_chars().str.normalize("NFKC").str.to_lowercase()
    return words.str.strip_suffix(_EMOJI_STYLE).replace(dict.fromkeys(BLANKS))


def scale_of(cells: pl.Series) -> Scale | None:
    """The scale of the first word. It is empty if there is no such scale; None if all is blank."""
    for part in (cells.head(1), cells):  # mostly the first cell tells
        if len(words := words_in(part).drop_nulls()):
            return next((scale for scale in _SCALES if words[0] in scale), {})
    return None


def on_scale(cells: pl.Series, scale: Scale) -> pl.Series:
    """Floats, with null for blanks and for other words."""
    return words_in(cells).replace_strict(scale, default=None, return_dtype=pl.Float64)
