"""One cell as a number, in the ways that people write one."""

import polars as pl

_CELL = pl.col("cell")
_LONGEST_NUMBER = 400
BLANKS = ["", "na", "n/a", "<na>", "null", "none", "\\n"]
_WORDS = dict.fromkeys(["true", "yes", "t", "y", "wahr", "vrai", "ja", "oui", "richtig"], "1")
_WORDS |= dict.fromkeys(["false", "no", "f", "n", "falsch", "faux", "nein", "non"], "0")
_CURRENCY = r"(?:[a-z]{0,2}\p{Sc}|usd|eur|gbp|chf|jpy|cad|aud|cny|inr|brl|sek|nok|dkk|pln|kr|zł)"


def _reading(text: pl.Expr, decimal: str, thousands: str) -> pl.Expr:
    mark = f"[{thousands} '’]"
    groups = rf"\d{{0,2}}({mark}\d{{3}})+|\d?({mark}\d\d)+{mark}\d{{3}}"  # or as in India: 1,23,456
    grouped = text.str.contains(rf"^[+-]?[1-9]({groups})([{decimal}]\d*)?$")
    plain = pl.when(grouped).then(text.str.replace_all(mark, "")).otherwise(text)
    number = plain.str.replace(decimal, ".", literal=True).cast(pl.Float64, strict=False)
    return pl.when(~plain.str.contains(thousands, literal=True)).then(number)


def readings(cells: pl.Series) -> pl.DataFrame:
    """A row for each cell, with these columns:

    - `point`, `comma`: its value with that decimal mark; null if it then has none
    - `digits`: its digits and marks, without a currency or a percent sign
    - `currency`, and whether it is `blank`
    """
    distinct = cells.unique()
    if 2 * len(distinct) < len(cells):
        known = _read_each(distinct).with_columns(cell=distinct)
        frame = cells.to_frame("cell")
        found = frame.join(known, "cell", "left", nulls_equal=True, maintain_order="left")
        return found.drop("cell")
    return _read_each(cells)


def _read_each(cells: pl.Series) -> pl.DataFrame:
    text = _CELL.str.strip_chars()
    text = pl.when(text.str.len_bytes() > _LONGEST_NUMBER).then(pl.lit("too long")).otherwise(text)
    text = text.str.normalize("NFKC").str.to_lowercase().str.replace("−", "-", literal=True)
    frame = cells.to_frame("cell").lazy().select(cell=text.replace(_WORDS))
    frame = frame.with_columns(
        _CELL.str.replace(r"^\(([^+-]*)\)$", "-$1"),  # accountants put losses in brackets
        blank=_CELL.is_null() | _CELL.is_in(BLANKS),
        currency=_CELL.str.extract(f"({_CURRENCY})"),
    )
    amount = _CELL.str.replace(rf"^([+-]?)\s*{_CURRENCY}\s*|\s*{_CURRENCY}$", "$1")
    frame = frame.with_columns(
        digits=amount.str.replace(r"\s*%$", ""),
        scale=pl.when(_CELL.str.ends_with("%")).then(100.0).otherwise(1.0),
    )
    point = _reading(pl.col("digits"), decimal=".", thousands=",") / pl.col("scale")
    comma = _reading(pl.col("digits"), decimal=",", thousands=".") / pl.col("scale")
    return frame.select("digits", "currency", "blank", point=point, comma=comma).collect()
