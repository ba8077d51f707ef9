"""Move a rehearsal's clock file on, a slot at a time, as fast as the daemon decides.

A single leap would not do: the daemon would take the slots between as an outage, in which nothing was held.
Once a tenant has a token, reads need one too: export the operator's, or a read-only one, as OPERATOR_TOKEN.
"""

import argparse
import os
import time
from datetime import date, datetime
from pathlib import Path

import httpx

_PATIENCE_SECONDS = 60


def slot_end(daemon: httpx.Client, now: datetime) -> datetime:
    """Wait for the decision for `now`, and give the time at which it ends."""
    deadline, trouble = time.monotonic() + _PATIENCE_SECONDS, "it has another time"
    while time.monotonic() < deadline:
        try:
            reply = daemon.get("/api/v1/decision")
        except httpx.TransportError as error:
            trouble = str(error)
        else:
            if reply.is_success:
                start, end = (datetime.fromisoformat(reply.json()[key]) for key in ("start", "end"))
                if start <= now < end:
                    return end
            elif reply.status_code in (401, 403):
                raise SystemExit(
                    "error: export OPERATOR_TOKEN, set to the operator's token, or to a read-only one"
                )
            else:
                trouble = reply.text
        time.sleep(0.02)
    raise SystemExit(f"error: no decision for {now} from {daemon.base_url}: {trouble}. See the daemon's log")


def advance(daemon: httpx.Client, clock_file: Path, until: date) -> None:
    now = datetime.fromisoformat(clock_file.read_text(encoding="utf-8").strip())
    end = slot_end(daemon, now)
    while now.date() < until:
        now, draft = end, clock_file.with_suffix(".new")
        draft.write_text(now.isoformat(), encoding="utf-8")
        draft.replace(clock_file)  # So that the daemon never reads half of it.
        end = slot_end(daemon, now)


def saving_text(daemon: httpx.Client) -> str:
    status = daemon.get("/api/v1/status").json()
    booked = [one for one in (status["books"], *status["earlier"]) if one and one["slots"]]
    if not booked:
        return f"It is {status['now']}."
    verb, books = "Would have saved" if status["shadow"] else "Saved", booked[0]
    saving = f"{books['saving']:,.0f} {status['currency']}"
    return f"It is {status['now']}. {verb} {saving} in {books['slots']} slots."


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clock_file", type=Path, help="The file given to `upmrd run --clock-file`.")
    parser.add_argument("until", type=date.fromisoformat, help="Stop at the start of this local date.")
    arguments = parser.parse_args()
    address = os.environ.get("UPMRD_DAEMON__LISTEN", "127.0.0.1:9787")
    token = os.environ.get("OPERATOR_TOKEN") or os.environ.get("UPMRD_DAEMON__OPERATOR_TOKEN")
    headers = {"Authorization": f"Bearer {token.strip()}"} if token else {}
    with httpx.Client(base_url=f"http://{address}", headers=headers, trust_env=False) as client:
        advance(client, arguments.clock_file, arguments.until)
        print(saving_text(client))
