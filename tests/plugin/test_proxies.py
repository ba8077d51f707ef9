"""Proxies are played on loopback. The host behind them cannot exist, and is never looked up."""

import gc
import os
import socket
import socketserver
import ssl
import threading
from pathlib import Path

import pytest

from tests.support.loopback import Answer, Loopback, certificate
from upmrd.plugin import InputError, http
from upmrd.plugin.http import NoReplyError, fetch
from upmrd.plugin.proxies import proxy_for

BEHIND = "http://receiver.invalid/hook"


@pytest.fixture(autouse=True)
def plain_environment(monkeypatch):
    for name in list(os.environ):
        if name.lower().endswith("_proxy") or name.startswith("SSL_CERT_"):
            monkeypatch.delenv(name)


@pytest.mark.parametrize(
    ("entry", "exempt", "not_exempt"),
    [
        ("example.test", "a.example.test", "bad-example.test"),
        (".Example.test", "example.test.", "example.test.invalid"),
        ("*.example.test", "a.b.example.test", "test"),
        ("example.test:8080", "example.test:8080", "example.test"),
        ("192.0.2.0/25", "192.0.2.7:9090", "192.0.2.200"),
        ("192.0.2.7", "192.0.2.7", "192.0.2.77"),
        ("2001:db8::/64", "[2001:db8::5]", "[2001:db8:1::5]"),
        ("2001:db8::1", "[2001:DB8:0::1]:81", "192.0.2.1"),
        ("[2001:db8::1]:80", "[2001:db8::1]", "[2001:db8::1]:81"),
        ("[[nonsense/99", "localhost", "example.test"),
    ],
)
def test_no_proxy_takes_domains_addresses_and_ranges(monkeypatch, entry, exempt, not_exempt):
    monkeypatch.setenv("HTTP_PROXY", "proxy.invalid:3128")
    monkeypatch.setenv("NO_PROXY", f"other.test, {entry},")
    assert proxy_for(f"http://{exempt}/x") is None
    assert proxy_for(f"http://{not_exempt}/x") == "http://proxy.invalid:3128"


def test_ipv6_in_no_proxy_fails_no_request(monkeypatch):
    with Loopback(Answer(b"proxied")) as proxy:
        monkeypatch.setenv("HTTP_PROXY", proxy.url)
        monkeypatch.setenv("NO_PROXY", "::1,[::1],fd00::/8,fe80::1%eth0")
        assert fetch("GET", BEHIND).body == b"proxied"
    assert proxy.requests[0].path == BEHIND


class Socks(socketserver.BaseRequestHandler):
    """Answers for whichever host it is asked to reach."""

    def handle(self):
        self.request.recv(64)
        self.request.sendall(self.server.greeting)
        if self.server.greeting[0] == 5:
            asked = self.request.recv(300)
            self.request.sendall(b"\5\0\0\1" + bytes(6))
            self.request.recv(4096)
            self.request.sendall(b"HTTP/1.0 200 OK\r\n\r\n" + asked[5 : 5 + asked[4]])
            self.request.shutdown(socket.SHUT_WR)


# After a failed greeting, httpcore leaves its socket to the garbage collector.
@pytest.mark.filterwarnings("ignore::ResourceWarning")
@pytest.mark.parametrize("scheme", ["socks5", "socks5h"])
def test_a_socks_proxy_is_used_and_one_that_is_none_is_a_plain_failure(monkeypatch, scheme):
    with socketserver.TCPServer(("127.0.0.1", 0), Socks) as proxy:
        threading.Thread(target=proxy.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("ALL_PROXY", f"{scheme}://127.0.0.1:{proxy.server_address[1]}")
        proxy.greeting = b"\5\0"
        assert fetch("GET", BEHIND).body == b"receiver.invalid"
        proxy.greeting = b"HTTP/1.0 400 Bad Request\r\n\r\n"
        with pytest.raises(NoReplyError, match="garbled"):
            fetch("GET", BEHIND, timeout_seconds=5)
        proxy.shutdown()
    gc.collect()


@pytest.mark.parametrize("value", ["socks4://me:hush@proxy.invalid", "http://me:hush@proxy.invalid:port"])
def test_an_unusable_proxy_is_named_without_its_password(monkeypatch, value):
    monkeypatch.setenv("all_proxy", value)
    with pytest.raises(InputError, match="ALL_PROXY is not an address") as caught:
        fetch("GET", BEHIND)
    assert "hush" not in str(caught.value)


def test_the_systems_authorities_are_trusted(monkeypatch, tmp_path):
    if bundle := ssl.get_default_verify_paths().cafile:
        system = ssl.create_default_context(cafile=Path(bundle)).get_ca_certs(binary_form=True)
        assert set(system) <= set(http._usual_authorities().get_ca_certs(binary_form=True))
    tls = certificate(tmp_path)
    monkeypatch.setenv("SSL_CERT_FILE", str(tls[0]))
    with Loopback(Answer(b"safe"), tls=tls) as server:
        assert fetch("GET", server.url).body == b"safe"
