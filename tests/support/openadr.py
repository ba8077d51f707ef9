"""OpenADR servers on loopback, and a site that listens to one."""

import asyncio
import threading
import warnings
from contextlib import closing, contextmanager
from datetime import timedelta
from urllib.parse import parse_qs, urlsplit

from tests.support.aggregator import contract
from tests.support.loopback import Answer
from tests.support.programs import free_port
from tests.support.site import configured
from upmrd.config.file import read_config_file
from upmrd.plugin_host.configure import configure
from upmrd.store.store import Store
from upmrd.tariffs.signals import receive

VEN, SECRET = "ven-1", "secret-0123456789"


def signals(url, version, **options):
    own = {"ven_name": "site"} if version == "2.0b" else {"client_id": "site", "client_secret": SECRET}
    common = {"source": "openadr", "url": url, "version": version, "min_cap_kw": 100, "poll_seconds": 0.5}
    return common | {"levels": {"1": "paid", "2": "paid", "3": 500}} | own | options


class Listener:
    """Stands for one run of a daemon. Another on the same folder is a restart."""

    def __init__(self, folder, entry):
        (folder / "config.toml").write_text(configured(tariff=[contract()], signals=[entry]))
        self.setup, self.store = (
            configure(read_config_file(folder / "config.toml", {})),
            Store(folder / "state"),
        )

    def poll(self, now):
        receive(self.store, self.setup.settings, self.setup.sources, "openadr", now)

    def standing(self, zero):
        """Each cap and paid event, in hours from `zero`."""
        found = (*self.store.events.ending_after(0), *self.store.paid_events.ending_after(0))
        return sorted(
            (
                *((at - zero.timestamp()) / 3600 for at in (one.start, one.stop)),
                str(getattr(one, "cap_kw", "paid")),
            )
            for one in found
        )

    def refused(self):
        return {one.id: one.reason for one in self.store.notes.refused_events("openadr").read()}

    def close(self):
        self.store.close()


def listening(folder, entry):
    return closing(Listener(folder, entry))


class Leadr:
    """A real `openleadr` server. `answers` has the site's last word on each event."""

    def __init__(self, loop, port, tls, fingerprint):
        from openleadr import OpenADRServer

        self._loop, self.answers, self.is_registered = loop, {}, False
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{port}/OpenADR2/Simple/2.0b"

        def look_up(ven_id):
            return {
                "ven_id": VEN,
                "fingerprint": fingerprint,
                "registration_id": "r" if self.is_registered else None,
            }

        def register(party):
            self.is_registered = party["ven_name"] == "site"
            return self.is_registered and (VEN, "r")

        with warnings.catch_warnings(action="ignore"):  # It uses aiohttp in an outdated way.
            self.server = OpenADRServer("vtn", http_port=port, ven_lookup=look_up, **tls)
        self.server.add_handler("on_create_party_registration", register)

    def run(self, work):
        return asyncio.run_coroutine_threadsafe(work, self._loop).result(30)

    def add(self, key, start, *steps, name="SIMPLE", kind="level", **options):
        """Each step is its hours and its value."""
        intervals = []
        for hours, value in steps:
            intervals.append({"dtstart": start, "duration": timedelta(hours=hours), "signal_payload": value})
            start += timedelta(hours=hours)
        self.server.add_event(VEN, name, kind, intervals, self._hear, event_id=key, **options)
        return self.server.events[VEN][-1]

    def change(self, event):
        """After the test has edited it."""
        event.event_descriptor.modification_number += 1
        self.server.event_callbacks[event.event_descriptor.event_id] = event, self._hear
        self.server.events_updated[VEN] = True

    def _hear(self, ven_id, event_id, opt_type):
        self.answers[event_id] = opt_type


@contextmanager
def leadr(port=None, fingerprint=None, **tls):
    with closing(asyncio.new_event_loop()) as loop:
        thread = threading.Thread(target=loop.run_forever)
        thread.start()
        try:
            server = Leadr(loop, port or free_port(), tls, fingerprint)
            server.run(server.server.run())
            try:
                yield server
            finally:
                server.run(server.server.stop())
        finally:
            loop.call_soon_threadsafe(loop.stop)
            thread.join()


class Version3:
    """A script for `Loopback`. `check(schema, value)` sees all that passes either way."""

    def __init__(self, check=lambda where, value: None, page=50):
        self.events, self.tokens, self.issued, self.expires_in = {}, set(), 0, None
        self.check, self.page, self.after_page = check, page, lambda: None

    def add(self, key, start, duration, *values, kind="SIMPLE", units=None, **more):
        made = "2024-05-06T00:00:00Z"
        descriptor = {"objectType": "EVENT_PAYLOAD_DESCRIPTOR", "payloadType": kind, "units": units}
        self.events[key] = {
            "id": key,
            "objectType": "EVENT",
            "createdDateTime": made,
            "modificationDateTime": made,
            "programID": "dr",
            "payloadDescriptors": [descriptor],
            "intervalPeriod": {
                "start": start if isinstance(start, str) else start.isoformat(),
                "duration": duration,
            },
            "intervals": [
                {"id": n, "payloads": [{"type": kind, "values": [one]}]} for n, one in enumerate(values)
            ],
        } | more
        return self.events[key]

    def __call__(self, request):
        address = urlsplit(request.path)
        asked = {key: one for key, (one,) in parse_qs(address.query or request.body.decode()).items()}
        answer = self._token(asked) if address.path == "/auth/token" else self._list(asked, request)
        self.check((address.path, request.method.lower()), (asked, answer))
        return answer

    def _token(self, form):
        if form["client_secret"] != SECRET:
            return Answer({"error": "invalid_client", "error_description": form["client_secret"]}, 401)
        self.issued += 1
        self.tokens.add(token := f"token-{self.issued}")
        lasts = {"expires_in": self.expires_in} if self.expires_in else {}
        return Answer({"access_token": token, "token_type": "Bearer"} | lasts)

    def _list(self, query, request):
        if request.headers.get("Authorization", "").removeprefix("Bearer ") not in self.tokens:
            return Answer({"title": "Unauthorized", "status": 401}, 401)
        events = [one for one in self.events.values() if query.get("programID") in (None, one["programID"])]
        self.after_page()
        return Answer(events[int(query["skip"]) :][: min(int(query["limit"]), self.page)])
