from copy import deepcopy

import pytest

from tests.report.samples import BATTERY, MARKUP, plan_in
from tests.support.site import FORMULA, SCRIPT


@pytest.fixture(scope="session")
def planned(tmp_path_factory):
    """The --out folder of a plan with a battery and awkward names, and what `plan_in` gives."""
    folder = tmp_path_factory.mktemp("planned")
    return folder, *plan_in(folder, tenants={SCRIPT: None, FORMULA: 0.1, MARKUP: 0.11}, battery=BATTERY)


@pytest.fixture
def plan(planned):
    return deepcopy(planned[1])


@pytest.fixture
def schedule(planned):
    return planned[2].copy()
