import pytest

from parsim.plot import fitting


@pytest.fixture(autouse=True)
def without_pictures(request, monkeypatch):
    """Drawing takes longer than a small fit, so only the tests that ask for `pictures` draw."""
    if "pictures" not in request.fixturenames:
        monkeypatch.setattr(fitting, "draw_all", lambda *arguments: None)


@pytest.fixture
def pictures():
    """Lets a test's fits draw their pictures."""
