"""The `webhook` exporter."""

import base64
import hmac
import json
from contextlib import suppress

from pydantic import Field, SecretStr, field_validator

from upmrd.plugin import ConfigPath, Context, Event, Exporter, hookimpl
from upmrd.plugin.http import HttpError, SecretUrl, fetch

MIN_SECRET_LENGTH = 16
_USUAL_LIMIT_BYTES = 2**20


class Webhook(Exporter):
    """Each plan and decision as a signed JSON POST."""

    name = "webhook"

    url: SecretUrl = Field(description="The receiver. Only its host and port appear in messages.")
    secret: SecretStr = Field(description="The signing key, which the receiver holds too.")
    ca_file: ConfigPath | None = Field(None, description="A PEM file of certificate authorities to trust.")
    timeout_seconds: float = Field(10, gt=0, le=600, description="The time for one attempt.")

    @field_validator("secret")
    @classmethod
    def _hard_to_guess(cls, secret: SecretStr) -> SecretStr:
        if len(secret) < MIN_SECRET_LENGTH:
            raise ValueError(f"should be at least {MIN_SECRET_LENGTH} characters; try `openssl rand -hex 32`")
        return secret

    def export(self, event: Event, context: Context) -> None:
        """One attempt. upmrd's outbox makes the next."""
        # The key is repeated in the body because the signature does not cover its header.
        document = {
            "kind": event.kind,
            "key": event.key,
            "sequence": event.sequence,
            "created_at": event.created_at.isoformat(),
            "data": dict(event.data),
            "rows": [dict(row) for row in event.rows],
        }
        body = json.dumps(document, separators=(",", ":"), allow_nan=False).encode()
        timestamp = str(int(context.now.timestamp()))
        secret = self.secret.get_secret_value()
        signature = hmac.new(secret.encode(), f"{timestamp}.".encode() + body, "sha256")
        headers = {
            "Content-Type": "application/json",
            "Idempotency-Key": event.key,
            "Upmrd-Timestamp": timestamp,
            "Upmrd-Signature": f"sha256={signature.hexdigest()}",
            "webhook-id": event.key,
            "webhook-timestamp": timestamp,
            "webhook-signature": _standard_signatures(secret, f"{event.key}.{timestamp}.".encode() + body),
        }
        url, seconds = self.url.get_secret_value(), self.timeout_seconds
        try:
            fetch("POST", url, headers=headers, body=body, timeout_seconds=seconds, ca_file=self.ca_file)
        except HttpError as error:
            # A server that refuses a body for its size may hang up before it has all been sent.
            refused = error.reply.status == 413 if error.reply else len(body) > _USUAL_LIMIT_BYTES
            if not refused:
                raise
            raise HttpError(
                f"{error}. The {event.kind} is {len(body):,} bytes; if that is over the receiver's limit, "
                'raise it, or set with_rows = false or event_kinds = ["decision"]',
                error.reply,
            ) from None


def _standard_signatures(secret: str, content: bytes) -> str:
    """Standard Webhooks' libraries decode a text secret as base64, and take bytes as they are. Both work."""
    keys = [secret.encode()]
    with suppress(ValueError):
        encoded = secret.removeprefix("whsec_").rstrip("=")
        keys.append(base64.b64decode(encoded + "=" * (-len(encoded) % 4), validate=True))
    return " ".join(
        f"v1,{base64.b64encode(hmac.digest(key, content, 'sha256')).decode()}" for key in keys if key
    )


@hookimpl
def upmrd_exporters() -> list[type[Exporter]]:
    return [Webhook]
