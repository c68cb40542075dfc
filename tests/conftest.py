import os
import tempfile

import pytest

from jaxleap.ensemble.running import chunks
from jaxleap.methods.implicit.trial import IMPLICIT_TIER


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


@pytest.fixture
def every_action_at_once(monkeypatch):
    """Spares compiling the smaller programs that a run starts with. No trajectory changes."""
    monkeypatch.setattr(chunks, "_first_tier", lambda _: IMPLICIT_TIER)
