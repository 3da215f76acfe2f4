"""Which code trained a run: the versions of installed packages, and digests of the code that is not installed."""

import ast
import hashlib
import platform
import subprocess
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache
from importlib import metadata, util
from pathlib import Path
from typing import Any

Code = dict[
    str, dict[str, str]
]  # "versions", "digests", "commits" and "imports", each by the name of a package or module

_ALWAYS = ("signsvrg", "torch", "lightning")


def code_of(config: Mapping[str, Any]) -> Code:
    """Of the modules that the configuration's `_target_`s name, and of the user's modules that those import."""
    code: Code = {"versions": {"python": platform.python_version()}, "digests": {}, "commits": {}, "imports": {}}
    names = [*_ALWAYS, *_modules(config)]
    for name in names:
        if name in sys.stdlib_module_names or not (files := _sources(name)):
            continue
        is_installed = bool({"site-packages", "dist-packages"} & set(files[0].parts))
        if (is_installed or name == "signsvrg") and (version := _installed_version(name)):
            code["versions"][name] = version
        if is_installed:
            continue
        # Line ends are an editor's or a checkout's choice.
        texts = [file.read_bytes().replace(b"\r\n", b"\n") for file in files]
        code["digests"][name] = hashlib.sha256(b"\0".join(texts)).hexdigest()[:16]
        if commit := _commit(files[0].parent):
            code["commits"][name] = commit
        if name != "signsvrg":
            imported = {each for text in texts for each in _imports(text)}
            code["imports"][name] = " ".join(sorted(imported))
            names += sorted(imported - {*names})
    return code


def own_code(code: Code) -> dict[str, str]:
    """The digests of the user's modules."""
    return {name: digest for name, digest in code["digests"].items() if name not in _ALWAYS}


def code_by_part(config: Mapping[str, Any], code: Code) -> dict[str, str]:
    """One digest for the user's modules that only the optimizer needs, and one for the rest."""
    shared = _modules({key: value for key, value in config.items() if key != "optimizer"})
    for name in shared:
        shared += sorted(set(code.get("imports", {}).get(name, "").split()) - set(shared))
    own = sorted(own_code(code).items())
    parts = {
        "code": [each for each in own if each[0] in shared],
        "optimizer.code": [e for e in own if e[0] not in shared],
    }
    return {key: hashlib.sha256(repr(part).encode()).hexdigest()[:8] for key, part in parts.items() if part}


def changes(old: Code, new: Code) -> list[str]:
    """In words. A commit that changes none of the code is no change."""
    before, now = old["versions"], new["versions"]
    found = [
        f"{name} {before[name]} is now {now[name]}" for name in before if now.get(name, before[name]) != before[name]
    ]
    for name, digest in old["digests"].items():
        if new["digests"].get(name, digest) != digest:
            since = f" since commit {commit[:10]}" if (commit := old["commits"].get(name)) else ""
            found.append(f"{name} has been edited{since}")
    return found


def _modules(config: Mapping[str, Any]) -> list[str]:
    return [target.partition(".")[0] for target in _targets(config)]


def _targets(node: Any) -> Iterator[str]:
    if isinstance(node, Mapping) and isinstance(target := node.get("_target_"), str):
        yield target
    for child in node.values() if isinstance(node, Mapping) else node if isinstance(node, list) else ():
        yield from _targets(child)


def _sources(name: str) -> list[Path]:
    """Of a top-level module or package, which is not imported for it. Of an installed one, just the first."""
    try:
        spec = util.find_spec(name)
    except (ImportError, ValueError):
        return []
    origin = [Path(spec.origin)] if spec and spec.origin and spec.has_location else []
    folders = [Path(folder) for folder in (spec and spec.submodule_search_locations) or ()]
    if not folders or {"site-packages", "dist-packages"} & set(folders[0].parts):
        return origin or folders[:1]
    return [file for folder in folders for file in sorted(folder.rglob("*.py")) if file.is_file()]


def _imports(text: bytes) -> Iterator[str]:
    with suppress(SyntaxError, ValueError):  # importing it will tell
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                yield node.module.partition(".")[0]


@cache
def _installed_version(name: str) -> str | None:
    with suppress(metadata.PackageNotFoundError):
        return metadata.version(name)
    return next(map(metadata.version, metadata.packages_distributions().get(name, ())), None)


def _commit(folder: Path) -> str | None:
    with suppress(OSError):  # there is no git
        shown = subprocess.run(["git", "-C", folder, "rev-parse", "HEAD"], capture_output=True, text=True)
        return shown.stdout.strip() if shown.returncode == 0 else None
    return None
