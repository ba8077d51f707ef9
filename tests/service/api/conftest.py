import pytest

from tests.support.api import settled_site, site_in


@pytest.fixture
def site(tmp_path):
    """Half an hour into its first cycle."""
    with site_in(tmp_path) as site:
        site.run(0.5)
        yield site


@pytest.fixture
def settled(tmp_path):
    with settled_site(tmp_path) as site:
        yield site
