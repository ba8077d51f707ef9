"""What upmrd writes on a Job that it suspends. The releaser needs nothing else to free it."""

import math
from datetime import UTC, datetime
from typing import Literal, NamedTuple

from upmrd_kubernetes.objects import Metadata

STATE, RELEASE_BY, UNTIL, NOTE = "upmrd/state", "upmrd/release-by", "upmrd/until", "upmrd/note"
State = Literal["held", "paused"]

# After the daemon's own last moment, and before the deadline.
_MARGIN_SECONDS = 30
_WHY = {
    "held": "upmrd holds this Job within your deadline, for cheaper power or a power cap.",
    "paused": "upmrd paused this Job within your deadline, for a price spike or a power cap.",
}


class Marks(NamedTuple):
    """None removes one. `suspend` is left as it is if it is None."""

    suspend: bool | None
    labels: dict[str, str | None]
    annotations: dict[str, str | None]

    def patch(self, uid: str, version: str = "") -> dict[str, object]:
        """It is refused if the Job has been replaced or, given a version, has changed at all."""
        metadata: dict[str, object] = {"uid": uid, "labels": self.labels, "annotations": self.annotations}
        metadata |= {"resourceVersion": version} if version else {}
        return {"metadata": metadata} | ({} if self.suspend is None else {"spec": {"suspend": self.suspend}})


UNMARKED = Marks(None, {STATE: None}, dict.fromkeys((RELEASE_BY, UNTIL, NOTE)))
FREE = UNMARKED._replace(suspend=False)


def suspended(state: State, namespace: str, name: str, until: str | None, due_at: float) -> Marks:
    note = "\n".join(explanation(state, namespace, name))
    return Marks(
        True, {STATE: state}, {RELEASE_BY: shown(due_at - _MARGIN_SECONDS), UNTIL: until, NOTE: note}
    )


def explanation(state: State, namespace: str, name: str) -> tuple[str, str]:
    """In two lines, as kubectl cuts long ones short."""
    command = f"""kubectl patch job {name or "NAME"} -n {namespace} -p '{{"spec":{{"suspend":false}}}}'"""
    return f"{_WHY[state]} To run it now and earn no more:", command


def shown(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="seconds")


def release_by(metadata: Metadata) -> float:
    """At once, if the time has been removed or spoilt."""
    try:
        return datetime.fromisoformat(metadata.annotations[RELEASE_BY]).timestamp()
    except (KeyError, ValueError, OverflowError):
        return -math.inf
