import pytest

import jaxfpt as fpt


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        path = tmp_path / "trials.csv"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return fpt.read_trials(path, **options)

    return read
