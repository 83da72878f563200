import pytest

from bedres import _core

PATHS = _core.vector_paths()


@pytest.fixture(scope="module", autouse=True, params=PATHS)
def vector_path(request):
    """Run every test of a kernel with each instruction set that this CPU has."""
    _core.limit_vector_paths(PATHS.index(request.param) + 1)
    assert _core.vector_paths()[-1] == request.param
    yield
    _core.limit_vector_paths(len(PATHS))
