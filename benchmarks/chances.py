"""Whether coincident peaks come as often as their chances say, each given as its hour began.

    python -m benchmarks.chances [--shared DIR] [NAME...]

The method was chosen on `ercot-2017` and `generated-1-to-8`.
"""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.process import chosen_studies, print_header, print_row
from tests.support.grid import chances_as_given, grid_load

ZONE = "America/Chicago"
STUDIES = {
    "ercot-2017": [2017],
    "generated-1-to-8": range(1, 9),
    "ercot-2018-2019": [2018, 2019],
    "generated-9-to-16": range(9, 17),
}


def summer(number: int, shared: Path) -> tuple[pd.DataFrame, int]:
    if number < 2000:
        return grid_load("2017-01-01", 730, number, ZONE), 2018
    path = shared / "cases/coincident-ercot/system-load.csv"
    return pd.read_csv(path, index_col=0, parse_dates=True), number


def main() -> None:
    shared, names = chosen_studies(__doc__, STUDIES)
    print_header("Summers", "Rule", "Peaks", "Chances, added up", "Least at a true peak", "Log loss a peak")
    for name in names:
        for rule in ("each_month", 5):
            found = [chances_as_given(*summer(number, shared), ZONE, rule) for number in STUDIES[name]]
            chance, is_peak = (np.concatenate(one) for one in zip(*found, strict=True))
            loss = -np.log(np.where(is_peak, chance, 1 - chance).clip(1e-4)).sum() / is_peak.sum()
            figures = f"{chance.sum():.1f}", f"{chance[is_peak].min():.1%}", f"{loss:.2f}"
            print_row(name, rule, is_peak.sum(), *figures)


if __name__ == "__main__":
    main()
