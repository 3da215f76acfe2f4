"""Keeps tokens and passwords out of what a run writes, and out of its identity."""

import hashlib
import os
import re
from collections.abc import Iterable, Iterator
from typing import Any

HIDDEN = "(hidden)"
# Not `tokens`, `pad_token` or `label_key`, which are settings.
_SECRET_NAME = re.compile(
    r"secret|passw(or)?d|credential|^(token|auth|authorization)$"
    r"|(^|[_-])(hf|hub|auth|access|api|bearer|private|github|session)[_-]?(token|key)$",
    re.IGNORECASE,
)
_SECRET_VARIABLE = re.compile(r"(^|_)(TOKEN|KEY|PAT|PASS|AUTH)($|_)|SECRET|PASSW|CREDENTIAL", re.IGNORECASE)
_IN_ADDRESS = re.compile(
    r"(?<=://)[^/\s]+(?=@)|(?<=[?&])[\w-]*(?:token|key|sig|secret|pass|credential)[\w-]*=[^&\s]+", re.I
)
_VARIABLE = re.compile(r"\$\{\s*oc\.env\s*:\s*['\"]?(\w+)")
_SHORTEST = 8  # characters. A shorter value of a variable is a setting, unless a name says otherwise.
_PATHS_AND_NAMES = ("root", "run_dir", "runs_dir", "sweep", "name", "project", "entity", "dir", "mode")


def secrets_of(written: Any, config: Any) -> dict[str, str]:
    """Each secret of a configuration, with the text that stands in for it. `written` is `config` before interpolation.

    Any long text from the environment may be a token. Unless a name says that it is, a digest stands in for it, so that
    another value still makes another run.
    """
    found: dict[str, str] = {}
    for key, text in _texts(written):
        for name in _VARIABLE.findall(text):
            value = os.environ.get(name, "")
            if value and (_SECRET_VARIABLE.search(name) or _SECRET_NAME.search(key)):
                found[value] = HIDDEN
            elif len(value) >= _SHORTEST and key not in _PATHS_AND_NAMES and not re.fullmatch(r"[\d.e+-]+", value):
                plain = _IN_ADDRESS.sub(HIDDEN, value)
                found.setdefault(value, f"(${name} {hashlib.sha256(plain.encode()).hexdigest()[:8]})")
    for key, text in _texts(config):
        found |= dict.fromkeys([text] if _SECRET_NAME.search(key) else _IN_ADDRESS.findall(text), HIDDEN)
    return {secret: stand_in for secret, stand_in in found.items() if secret and secret != HIDDEN}


def _texts(node: Any, key: str = "") -> Iterator[tuple[str, str]]:
    if isinstance(node, str):
        yield key, node
    children: Iterable = (
        node.items() if isinstance(node, dict) else [(key, each) for each in node] if isinstance(node, list) else ()
    )
    for name, child in children:
        yield from _texts(child, str(name))


def without(secrets: dict[str, str], node: Any) -> Any:
    """A text or a configuration. A short secret is replaced only where it is a whole word."""
    if isinstance(node, str):
        for secret in sorted(secrets, key=len, reverse=True):
            pattern = re.escape(secret) if len(secret) >= _SHORTEST else rf"(?<!\w){re.escape(secret)}(?!\w)"
            node = re.sub(pattern, secrets[secret], node)
        return node
    if isinstance(node, dict):
        return {key: without(secrets, value) for key, value in node.items()}
    return [without(secrets, each) for each in node] if isinstance(node, list) else node
