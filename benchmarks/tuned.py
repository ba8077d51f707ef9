"""upmrd with other values for some of its tuned constants: `python -m benchmarks.tuned JSON COMMAND...`."""

import json
import sys

from upmrd import tuning
from upmrd.cli import main

if __name__ == "__main__":
    for name, value in json.loads(sys.argv.pop(1)).items():
        getattr(tuning, name)  # A misspelt name must not pass for a constant that makes no difference.
        setattr(tuning, name, value)
    main()
