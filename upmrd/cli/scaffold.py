"""The files that `upmrd plugins new` writes."""

import keyword
import re
from collections.abc import Collection
from importlib.util import find_spec
from pathlib import Path
from string import Template

from upmrd.model.errors import InputError
from upmrd.plugin_host.registry import SKIPPED_FILES

PLUGIN = Template('''\
import numpy as np
from pydantic import Field

from upmrd.plugin import DemandCharge, EnergyCharge, TariffSource, hookimpl


class $title(TariffSource):
    """Cheaper energy from 22:00 to 06:00, and a charge on the peak."""

    name = "$name"

    energy_per_kwh: float = Field(0.09, ge=0, description="The price by day.")
    night_per_kwh: float = Field(0.04, ge=0, description="The price by night.")
    demand_per_kw: float = Field(12.0, ge=0, description="The price of the peak.")

    def charges(self, slots, context):
        night = (slots.local.hour >= 22) | (slots.local.hour < 6)
        return [
            EnergyCharge("energy", np.where(night, self.night_per_kwh, self.energy_per_kwh)),
            DemandCharge("demand", self.demand_per_kw),
        ]


@hookimpl
def upmrd_tariff_sources():
    return [$title]
''')

TEST = Template("""\
from datetime import date

from $module import $title

from upmrd.plugin.testing import check_tariff, flat_bill


def test_passes_the_standard_checks():
    check_tariff($title())


def test_bills_a_steady_megawatt():
    tariff = $title(energy_per_kwh=0.10, night_per_kwh=0.05, demand_per_kw=10)
    expected = 1000 * (30 * (16 * 0.10 + 8 * 0.05) + 10)
    assert round(flat_bill(tariff, date(2025, 6, 1), power_kw=1000), 2) == round(expected, 2)
""")


def write_tariff_plugin(name: str, folder: Path, taken: Collection[str]) -> tuple[Path, Path]:
    """The plugin's file and its test's. Nothing is overwritten."""
    module = name.replace("-", "_")
    if not re.fullmatch(r"[a-z][a-z0-9_-]{0,63}", name):
        raise InputError(
            f"{name!r} cannot name a plugin; use up to 64 lower-case letters, digits, - and _, "
            "starting with a letter"
        )
    plugin, test = folder / f"{module}.py", folder / f"test_{module}.py"
    for path in (plugin, test):
        if path.exists():
            raise InputError(f"{path}: already exists; choose another name, or remove it")
    if name in taken:
        raise InputError(f"a tariff plugin is already called {name!r}; choose another name")
    if keyword.iskeyword(module) or module.startswith(SKIPPED_FILES) or find_spec(module):
        raise InputError(f"{module!r} already means something to Python or pytest; try my_{module}")
    words = {"name": name, "module": module, "title": module.title().replace("_", "") + "Tariff"}
    folder.mkdir(parents=True, exist_ok=True)
    plugin.write_text(PLUGIN.substitute(words), encoding="utf-8")
    test.write_text(TEST.substitute(words), encoding="utf-8")
    return plugin, test
