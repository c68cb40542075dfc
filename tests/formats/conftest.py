import pytest

import jaxleap as jl


@pytest.fixture
def load(tmp_path):
    """Loads a model from the text or the bytes of its file."""

    def write_and_load(content, name="model", **options):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return jl.load(path, **options)

    return write_and_load


@pytest.fixture
def load_assuming(load):
    """Loads a model that needs an assumption: it warns once, and is refused if strict."""

    def warned_and_refused(content, assumption, **options):
        with pytest.raises(jl.ModelError, match=f"strict=True.*{assumption}"):
            load(content, strict=True, **options)
        with pytest.warns(UserWarning, match=assumption) as caught:
            model = load(content, **options)
        assert len(caught) == 1
        return model

    return warned_and_refused
