"""Which proxy the environment names for an address. httpx's own reading fails on IPv6 and on ranges."""

import ipaddress
import re
from contextlib import suppress
from urllib.parse import urlsplit
from urllib.request import getproxies_environment

from upmrd.model.errors import InputError

_SCHEMES = ("http", "https", "socks5", "socks5h")


def proxy_for(url: str) -> str | None:
    """None for a direct connection, as always to this machine's own ports, which a proxy could not reach."""
    parts, proxies = urlsplit(url), getproxies_environment()
    host, port = (parts.hostname or "").rstrip("."), parts.port or (443 if parts.scheme == "https" else 80)
    exempt = ["localhost", "127.0.0.0/8", "::1", *re.split(r"[,\s]+", proxies.get("no", "").lower())]
    name = next((one for one in (parts.scheme, "all") if one in proxies), None)
    if name is None or any(_covers(entry, host, port) for entry in exempt):
        return None
    proxy = proxies[name] if "://" in proxies[name] else f"http://{proxies[name]}"
    with suppress(ValueError):
        address = urlsplit(proxy)
        if address.scheme in _SCHEMES and address.hostname and address.port != 0:
            return proxy
    # Its value is not shown, as it may hold a password.
    raise InputError(
        f"{name.upper()}_PROXY is not an address such as http://host:port or socks5://host:port; correct it, "
        f"or add {host} to NO_PROXY"
    )


def _covers(entry: str, host: str, port: int) -> bool:
    """An entry is *, an address, a range or a domain with its subdomains, perhaps with a port."""
    entry = entry.rpartition("://")[2]
    if with_port := re.fullmatch(r"(\[.*\]|[^:]*):([0-9]{1,5})", entry):
        return int(with_port[2]) == port and _covers(with_port[1], host, port)
    with suppress(ValueError):
        return ipaddress.ip_address(host) in ipaddress.ip_network(re.sub(r"[\[\]]", "", entry), strict=False)
    domain = entry.lstrip("*").strip(".")
    return entry == "*" or (bool(domain) and f".{host}".endswith(f".{domain}"))
