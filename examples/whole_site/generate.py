"""Write the data that config.toml reads: May and June 2026 at a made-up GPU cloud.

The figures are GENERATED from a fixed seed, and describe no real site.
"""

from pathlib import Path

import numpy as np
import pandas as pd

TIMES = pd.date_range("2026-05-01", "2026-07-03", freq="h", tz="America/Phoenix", name="time")
HOURS = TIMES.hour.to_numpy()


def bump(at_hour: float, width_hours: float) -> np.ndarray:
    return np.exp(-(((HOURS - at_hour) / width_hours) ** 2))


def sacct_log(random: np.random.Generator) -> pd.DataFrame:
    """Most jobs are sent in the afternoon, and none has to queue."""
    sent = TIMES.tz_localize(None).repeat(random.poisson(3 + 3 * bump(16, 4)))
    sent += pd.to_timedelta(random.integers(3600, size=len(sent)), "s")
    limit_hours = random.choice([1, 2, 4, 8], len(sent))
    seconds = (3600 * limit_hours * random.uniform(0.6, 1, len(sent))).astype(int)
    log = {
        "JobID": range(1, len(sent) + 1),
        "Account": random.choice(["acme", "lab"], len(sent)),
        "Partition": "gpu",
        "Submit": sent,
        "Start": sent,
        "End": sent + pd.to_timedelta(seconds, "s"),
        "TimelimitRaw": 60 * limit_hours,
        "AllocTRES": [f"gres/gpu={count}" for count in random.choice([16, 32, 64, 96], len(sent))],
    }
    return pd.DataFrame(log)


def write(folder: Path) -> None:
    random = np.random.default_rng(27)
    sacct_log(random).to_csv(folder / "sacct.txt", sep="|", index=False, date_format="%Y-%m-%dT%H:%M:%S")
    clear_sky = np.maximum(np.cos((HOURS - 12) * np.pi / 13), 0)
    sun = clear_sky * random.beta(8, 1.5, len(TIMES) // 24 + 1).repeat(24)[: len(TIMES)]
    tables = {
        "requests": {"acme": 400_000 + 300_000 * bump(18, 3), "shop": 500_000 + 600_000 * bump(19, 4)},
        "solar": {"kW": 1500 * sun},
        "carbon": {"gCO2/kWh": 420 - 220 * sun + 80 * bump(19, 3)},
    }
    for name, columns in tables.items():
        table = pd.DataFrame(columns, TIMES)
        (table * random.normal(1, 0.04, table.shape)).round(1).to_csv(folder / f"{name}.csv")


if __name__ == "__main__":
    write(Path(__file__).parent)
    print(f"Wrote {len(TIMES):,} hours of GENERATED data beside config.toml.")
