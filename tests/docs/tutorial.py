"""Following docs/tutorial.md as it is written.

`python -m tests.docs.tutorial` puts the figures that are printed now into the page.
"""

import os
import re
import shutil
import signal
import subprocess
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.support.programs import UPMRD, free_port

ROOT = Path(__file__).parents[2]
PAGE = ROOT / "docs/tutorial.md"

_STEP = re.compile(r"^```sh\n([^`]*)```\n\n```text\n([^`]*)```", re.MULTILINE)
# Not a year, nor any part of a time or an address.
_FIGURE = r"(?<![\w:.,+-])[+-]?\d{1,3}(?:,\d{3})*(?:\.\d+)?(?![\w:-]|[.,]\d)"
_BREAK = "(next step)"


@dataclass(frozen=True)
class Step:
    commands: str
    shown: str
    printed: str

    def refreshed(self):
        """What is shown, with the figures and spacing of what was printed. The words must be the same."""
        pieces, place = [], 0
        for piece in self.shown.split("..."):
            found = _pattern(piece).search(self.printed, place)
            assert found, f"the tutorial shows:\n{piece}\nbut this was printed:\n{self.printed}"
            pieces.append(piece.replace(piece.strip(), found[0], 1))
            place = found.end()
        return "...".join(pieces)


def figures(text):
    return [float(one.replace(",", "")) for one in re.findall(_FIGURE, text)]


def follow(folder):
    """Run every block of commands that shows its output, which is all but the installation, in one shell."""
    shutil.copytree(ROOT / "examples", folder / "examples", ignore=shutil.ignore_patterns("trial"))
    blocks, address = _STEP.findall(PAGE.read_text(encoding="utf-8")), f"127.0.0.1:{free_port()}"
    environment = {key: one for key, one in os.environ.items() if not key.startswith("UPMRD_")} | {
        "PATH": f"{Path(UPMRD).parent}{os.pathsep}{os.environ['PATH']}",
        "COLUMNS": "100",
        "UPMRD_DAEMON__LISTEN": address,
    }
    script, output = f"echo '{_BREAK}'\n".join(commands for commands, _ in blocks), folder / "output"
    with output.open("a") as file:
        shell = subprocess.Popen(
            ["sh", "-ec", script],
            cwd=folder,
            env=environment,
            stdout=file,
            stderr=file,
            start_new_session=True,
        )
    try:
        status = shell.wait()
    finally:
        with suppress(ProcessLookupError):  # A step that fails leaves its daemon running.
            os.killpg(shell.pid, signal.SIGKILL)
    printed = output.read_text(encoding="utf-8").replace(address, "127.0.0.1:9787")
    assert status == 0, printed
    return [Step(*block, one) for block, one in zip(blocks, printed.split(f"{_BREAK}\n"), strict=True)]


def _pattern(piece):
    words = [_FIGURE.join(map(re.escape, re.split(_FIGURE, word))) for word in piece.split()]
    return re.compile(r"\s+".join(words))


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        page = PAGE.read_text(encoding="utf-8")
        for step in follow(Path(scratch)):
            page = page.replace(f"```text\n{step.shown}```", f"```text\n{step.refreshed()}```")
        PAGE.write_text(page, encoding="utf-8")
