"""Keeps credentials out of messages."""

import os
import re

_SECRET_NAME = re.compile(r"SECRET|TOKEN|PASSWORD|_KEY|SAS", re.IGNORECASE)
_SIGNED_QUERY = re.compile(r"(?i)\b(sig|signature|x-amz-[\w-]+|token)=[^&\s\"']+")
_SHORTEST_SECRET = 6


def redacted(text: str) -> str:
    """Return the text without URL signatures, or the value of any environment variable that is named like a secret."""
    for name, value in os.environ.items():
        if _SECRET_NAME.search(name) and not name.endswith(("_PATH", "_FILE")) and len(value) >= _SHORTEST_SECRET:
            text = text.replace(value, f"<{name}>")
    return _SIGNED_QUERY.sub(r"\1=<hidden>", text)
