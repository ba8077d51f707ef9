"""What each tuned constant is worth: a study's saving with it, and with the value that turns it off.

python -m benchmarks.tuning [--shared DIR] [NAME...]
"""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

from benchmarks import jobs, savings
from benchmarks.process import chosen_studies, print_header, print_row

TRIALS = {
    "WEEKLY_FADE": (1, "microsoft"),
    "TREND_DOUBT": (0, "microsoft"),
    "OUTLIER_FACTOR": (100, "microsoft"),
    "LARGE_SHIFT": (100, "microsoft"),
    "STRESS_FACTOR": (1, "supercomputer-log"),
    "STRESS_CHANCE": (0, "gpu-cluster-held"),
    "HOLDING_COST": (0, "microsoft"),
    "HARM_FACTOR": (0, "supercomputer-log"),
    "CHANCE_OF_LESS": (0.5, "supercomputer-log"),
    "MOST_PEAK_GROWTH": (1, "backtest-log"),
    "REWARDS_TO_COVER": (1, "kth-prices"),
    "KEPT_AT_BEST": (1, "gpu-cluster-held"),
    "ROOM_FOR_SURPRISE": (1, "step-up"),
    "SLACK_PER_LOSS": (0, "step-up"),
}


@cache
def saved(study: str, shared: Path, **tuned: float) -> float:
    module = jobs if study in jobs.STUDIES else savings
    return module.run(module.STUDIES[study], shared, **tuned)["summary"]["share_of_bill"]


def main() -> None:
    shared, names = chosen_studies(__doc__, TRIALS)

    def trial(name: str) -> tuple[object, ...]:
        off, study = TRIALS[name]
        gain = saved(study, shared) - saved(study, shared, **{name: off})
        return f"`{name}`", off, f"`{study}`", f"{100 * gain:+.2f}"

    print_header("Constant", "Off at", "Study", "Points of the bill that it saves")
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        for row in pool.map(trial, names):
            print_row(*row)


if __name__ == "__main__":
    main()
