"""Write load.csv and meter.csv here, for a made-up GPU cluster that shares its meter with offices.

The figures are GENERATED from a fixed seed, and describe no real site.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

MACHINES, IDLE_KW, PEAK_KW, OTHER_KW = 60, 1.2, 5.0, 200.0


@dataclass
class History:
    """Hourly, on the site's own clock. `load` is each tenant's busy machines."""

    load: pd.DataFrame
    other_kw: pd.Series
    meter_kw: pd.Series


def generate(kept_on: int = MACHINES, spread: float = 0.08) -> History:
    """February 2026, with four weeks before it. `kept_on` machines never stop."""
    random = np.random.default_rng(5)
    times = pd.date_range("2026-01-04", "2026-03-01 23:00", freq="h", name="time")
    hours = times.hour.to_numpy()
    serving = 12 + 4 * np.exp(-(((hours - 13) / 4) ** 2))
    training = 12 + 20 * np.exp(-(((hours - 15) / 2) ** 2))
    busy = np.column_stack([serving, training]) * random.normal(1, spread, (len(times), 2))
    load = pd.DataFrame(busy.round(2), times, ["serving", "training"])
    usual_kw = OTHER_KW + 30 * np.cos((hours - 14) * np.pi / 12)
    other_kw = pd.Series(usual_kw + random.normal(0, 0.5, len(times)), times, name="kW")
    total = load.sum(axis=1)
    machines_kw = PEAK_KW * total + IDLE_KW * (kept_on - total).clip(lower=0)
    return History(load, other_kw, (machines_kw + other_kw).round(2))


def write(folder: Path, load: pd.DataFrame, meter_kw: pd.Series) -> None:
    load.to_csv(folder / "load.csv")
    meter_kw.rename("kW").to_csv(folder / "meter.csv")


if __name__ == "__main__":
    if Path("load.csv").exists() or Path("meter.csv").exists():
        raise SystemExit("error: load.csv or meter.csv is already here, and is left as it is")
    history = generate()
    write(Path(), history.load, history.meter_kw)
    print(f"Wrote load.csv and meter.csv: {len(history.load):,} hours of GENERATED data.")
