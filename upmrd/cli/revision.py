"""`upmrd revision`: a large change to booked readings, and the operator's answer to it."""

from typing import Annotated

import typer

from upmrd.cli.options import DEFAULT_CONFIG, Config, Json, opened
from upmrd.cli.output import answer
from upmrd.model.errors import InputError


def revision(
    accept: Annotated[bool, typer.Option("--accept", help="Revise the books and the statements.")] = False,
    reject: Annotated[bool, typer.Option("--reject", help="Keep what is booked, for good.")] = False,
    config: Config = DEFAULT_CONFIG,
    as_json: Json = False,
) -> None:
    """Show a large revision of the books that is waiting for you, or answer it."""
    from upmrd.books.revisions import answer_revision
    from upmrd.report.statements import revision_text

    if accept and reject:
        raise InputError("--accept, --reject: choose one")
    with opened(config) as runtime:
        store = runtime.store()
        if accept or reject:
            waiting = answer_revision(store, accept=accept)
        else:
            waiting = store.notes.waiting_revision.read()
    outcome = "If the source is wrong, mend it and reload, or use --reject. If it is right, use --accept."
    if accept:
        outcome = "Accepted. The daemon revises the books, unless the source has changed these figures again."
    elif reject:
        outcome = "Rejected. What is booked up to the end of these stands."
    text = f"{revision_text(waiting)}\n{outcome}" if waiting.count else "No revision is waiting."
    answer(waiting, as_json, text)
