import os
import tempfile

import pytest


def pytest_configure(config):
    """Workers share one cache of compiled programs, which starts empty and isn't the user's."""
    if not hasattr(config, "workerinput") and "JAXLEAP_CACHE" not in os.environ:
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["JAXLEAP_CACHE"] = folder.name


@pytest.fixture
def own_cache(tmp_path, monkeypatch):
    """The folder of an empty cache, for this test alone."""
    monkeypatch.setenv("JAXLEAP_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache" / "programs"
