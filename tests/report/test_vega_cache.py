import subprocess

import pytest

from cklpe.report import vega


@pytest.mark.slow
def test_the_bundle_is_made_once_and_again_if_its_copy_is_damaged(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    kept = vega._cache_file()
    kept.parent.mkdir()
    kept.write_bytes(b"\x1f\x8b cut short")
    with vega.bundling_ahead() as bundle:
        made = bundle()
    assert "vegaEmbed" in made
    monkeypatch.delattr(subprocess, "Popen")
    with vega.bundling_ahead() as bundle:
        assert bundle() == made
