import pytest

from cklpe.files.names import NameIndex, rewritten_by_spreadsheets


@pytest.mark.parametrize(
    ("given", "place"),
    [("1.5", 0), ("1,5", 0), ("1.10", 2), ("1,1", None), ("cafÃ©", 3), ("caf√©", 3), ("15", None)],
)
def test_names_are_found_after_a_spreadsheet(given, place):
    assert NameIndex(["1.50", "1.1", "1.10", "café"]).find(given) == place


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ("02-Jan", "made a date of a name like '1-2'"),
        ("1.23457E+15", "rounded a name"),
        ("caf?", "letters were lost"),
        ("Grand Total", "totals row"),
        ("x" * 10**6, "(1,000,000 characters) is not an arm"),
    ],
    ids=range(5),
)
def test_a_miss_is_explained(given, cause):
    assert cause in NameIndex(["1-2", "1234567890123456", "café"]).explain_miss(given, [given])


def test_names_that_spreadsheets_rewrite():
    at_risk = ["1-2", "5/10", "MAR1", "1.10", "2E5"]
    assert rewritten_by_spreadsheets([*at_risk, "1.1", "9.90", "007", "market 1"]) == at_risk
