"""A plugin file whose source and exporter misbehave as a file of their own tells them to.

A file `revisions` beside it, if there is one, maps slots' starts to a factor on their load.
"""

import json
import os
import re
import signal
import time

from upmrd.plugin import ConfigPath, Exporter, hookimpl
from upmrd_demo import Demo


def act(file):
    """Marks that it has begun, so that a test can wait for that."""
    mood = file.read_text() if file.exists() else ""
    if mood:
        file.with_suffix(".begun").write_text(mood)
    if mood == "raise":
        raise ConnectionError("the server is away")
    if mood == "hang":
        time.sleep(3600)
    if mood == "spin":
        re.match("(a+)+$", "a" * 100 + "b")  # One call into C, which keeps the interpreter's lock.
    if mood == "exit":
        os._exit(7)
    if mood == "crash":
        os.kill(os.getpid(), signal.SIGSEGV)
    return mood


class MoodyLoad(Demo):
    name = "moody"

    mood: ConfigPath

    def load(self, request, context):
        load = super().load(request, context) * (-1 if act(self.mood) == "negative" else 1)
        if (revisions := self.mood.with_name("revisions")).exists():
            for start, factor in json.loads(revisions.read_text()).items():
                load.loc[load.index == start] *= factor
        return load


class MoodyExporter(Exporter):
    name = "sulky"

    mood: ConfigPath

    def export(self, event, context):
        act(self.mood)


@hookimpl
def upmrd_workload_sources():
    return [MoodyLoad]


@hookimpl
def upmrd_exporters():
    return [MoodyExporter]
