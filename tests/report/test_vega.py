import pytest

from cklpe import InputError
from cklpe.report import vega


def test_a_bundler_that_dies_is_an_error_and_not_the_end_of_the_process(monkeypatch):
    monkeypatch.setattr(vega, "VEGA_LITE", "no such version")
    with pytest.raises(InputError, match="ulimit -v"), vega.bundling_ahead() as bundle:
        bundle()
