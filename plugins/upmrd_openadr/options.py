"""The plugin's options, and a request made with them."""

from collections.abc import Mapping
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import BeforeValidator, Field, SecretStr, model_validator

from upmrd.plugin import ConfigPath, Options
from upmrd.plugin.http import Reply, Url, fetch

_ONLY_FOR = {
    "2.0b": ("ven_name", "ven_id", "sign_messages", "follow_tests"),
    "3": ("client_id", "client_secret", "token_url", "targets"),
}
_LOOPBACK = ("localhost", "127.0.0.1", "::1")
Level = Literal["1", "2", "3"]
Action = Literal["paid", "none"] | Annotated[float, Field(ge=0, le=1e12, strict=True)]


class OpenAdrOptions(Options):
    url: Url = Field(description="The server's address, up to the names of its services or to `/events`.")
    version: Annotated[Literal["2.0b", "3"], BeforeValidator(str)] = Field(description="`2.0b` or `3`.")
    levels: dict[Level, Action] = Field(
        {}, description="For each simple level: a cap in kW, `paid` or `none`."
    )
    program: str | None = Field(None, description="Take only this program id, or 2.0b market context.")
    limit_unit: Literal["w", "kw", "mw"] | None = Field(None, description="Of a limit that names no unit.")
    ca_file: ConfigPath | None = Field(
        None, description="The authority that signed the server's certificate."
    )
    cert_file: ConfigPath | None = Field(None, description="A client certificate, as PEM.")
    key_file: ConfigPath | None = Field(None, description="Its key, with no passphrase.")
    timeout_seconds: float = Field(10, gt=0, le=120, description="The time limit for one request.")
    ven_name: str | None = Field(None, pattern=r"^[^<>&]+$", description="2.0b: the name to register under.")
    ven_id: str | None = Field(None, pattern=r"^[^<>&]+$", description="2.0b: an id that you were given.")
    sign_messages: bool = Field(False, description="2.0b: sign each message with the client certificate.")
    follow_tests: bool = Field(False, description="2.0b: follow events that are marked as tests.")
    client_id: str | None = Field(None, description="3: the OAuth client.")
    client_secret: SecretStr | None = Field(None, description="3: its secret.")
    token_url: Url | None = Field(None, description="3: where tokens come from, if not `/auth/token`.")
    targets: tuple[str, ...] = Field((), description="3: take only events for these targets, or for all.")

    @model_validator(mode="after")
    def _whole(self) -> Self:
        for version, keys in _ONLY_FOR.items():
            if version != self.version and (given := [key for key in keys if key in self.model_fields_set]):
                raise ValueError(f'{given[0]} is only for version = "{version}"; remove it')
        if self.version == "2.0b" and not self.ven_name:
            raise ValueError("add ven_name, as the server's operator has it")
        for first, second in (("cert_file", "key_file"), ("client_id", "client_secret")):
            if (getattr(self, first) is None) != (getattr(self, second) is None):
                raise ValueError(f"{first} and {second} go together; add the other")
        if self.sign_messages and not self.cert_file:
            raise ValueError("sign_messages needs cert_file and key_file; add them")
        for parts in map(urlsplit, (self.url, self.token_url or self.url)):
            if parts.scheme != "https" and parts.hostname not in _LOOPBACK:
                raise ValueError(
                    "anyone on the way could cut the site's power over http; use an https address"
                )
        return self

    def address(self, path: str) -> str:
        return f"{self.url.rstrip('/')}/{path}"

    def send(self, method: str, url: str, headers: Mapping[str, str], body: bytes | None = None) -> Reply:
        return fetch(
            method,
            url,
            headers=headers,
            body=body,
            timeout_seconds=self.timeout_seconds,
            ca_file=self.ca_file,
            client_cert=(self.cert_file, self.key_file) if self.cert_file and self.key_file else None,
        )
