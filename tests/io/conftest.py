import pytest

import gpusketch as gs


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, name="DATA.CSV", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return gs.read_dataset(path, **options)

    return write_and_read
