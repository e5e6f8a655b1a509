"""`init --upgrade`: moves keyctl's own pins in a pipeline's file, and leaves the rest as it is."""

import posixpath
import re
from collections.abc import Iterator
from typing import Any

import yaml

from reconciler.core.errors import KeyctlError
from reconciler.scaffold import gitlab
from reconciler.scaffold.layout import Layout

_FETCH = re.compile(
    r'(cd (?:\.keyctl/action|"\$CI_PROJECT_DIR\.keyctl"/source.*\n.*)\n *git fetch --depth 1 )'
    r"(\w+://)([^/\s]*@)?\S+ \S+"
)
_PIP = re.compile(r"(clickhouse-keyctl(?:\[[\w,]+\])? @ git\+)(\w+://)([^/\s]*@)?[^\s\"']+")
_AS_RELEASED = re.compile(
    r'^ +- python -I -m pip install --quiet "clickhouse-keyctl @ git\+[^@\s]+@[^@\s]+"$', re.M
)


def repinned(name: str, text: str, layout: Layout) -> str | None:
    """None if it has no pin of keyctl's."""
    if "\r\n" in text:
        moved = repinned(name, text.replace("\r\n", "\n"), layout)
        return moved and moved.replace("\n", "\r\n")
    source, actions = layout.source, {*_actions(_load(name, text), layout)}
    if not (actions or _FETCH.search(text) or _PIP.search(text)):
        return None
    if actions and not source.action:
        raise KeyctlError(
            f"{name} uses keyctl as an action, so its source must be on GitHub. Pass such a "
            "--source, or delete the workflows and run `keyctl init`."
        )
    for action in actions - {source.action}:  # A comment with the old version goes too.
        was = rf"{re.escape(action)}([\"']?)( +# v?\d\S*$)?(?![\w./-])"
        text = re.sub(was, rf"{source.action}\1", text, flags=re.M)
    if _AS_RELEASED.search(text):  # That line installs without the lock.
        text = _AS_RELEASED.sub(lambda _: gitlab.install(layout), text)
        text = text.replace("python -I -m reconciler.pipelines.gitlab", gitlab.RUN)
    scheme, _, address = source.url.partition("//")

    def moved_to(found: re.Match[str], between: str) -> str:
        """A credential in the address stays, as long as the host does."""
        host = address.partition("/")[0]
        user = found[3] if found[3] and f"{found[3]}{host}/" in found[0] else ""
        start = found[1]
        if not layout.is_near_its_source:
            start = start.replace("$CI_JOB_TOKEN", "$KEYCTL_SOURCE_TOKEN")
        return f"{start}{scheme}//{user}{address}{between}{source.ref}"

    text = _PIP.sub(lambda found: moved_to(found, "@"), text)
    return _FETCH.sub(lambda found: moved_to(found, " "), text)


def news(name: str, was: str, text: str, wanted: str, layout: Layout) -> Iterator[str]:
    """What to know of an upgraded file. `wanted` is the file as it would be written now."""
    if _PIP.search(text):
        yield "Its own pip line stays, so it installs without the lock."
    elif _PIP.search(was):
        yield f"It now fetches keyctl with Git. {gitlab.private_source(layout)}"
    has, new = (dict(_settings(_load(name, each))) for each in (text, wanted))
    for path, value in new.items():
        if path not in has and (len(path) == 1 or path[:-1] in has):
            shown = f": {value}" if value and isinstance(value, str) else ""
            yield f"A new one would also have {' > '.join(path)}{shown}"


def _load(name: str, text: str) -> Any:
    try:
        return yaml.load(text, yaml.BaseLoader)
    except yaml.YAMLError:
        raise KeyctlError(f"{name} is not valid YAML. Mend it, or delete it.") from None


def _actions(workflow: Any, layout: Layout) -> Iterator[str]:
    """keyctl's steps name this manifest, and have its credentials or its repository's name."""
    own = f"{layout.source.url.rpartition('/')[2]}@"
    for path, steps in _settings(workflow):
        for step in steps if path[-1] == "steps" and isinstance(steps, list) else ():
            fields = dict(_settings(step))
            uses = str(fields.get(("uses",), ""))
            file = posixpath.normpath(str(fields.get(("with", "file"), "keys.yaml")))
            has_the_key = ("with", "file") in fields and "CLICKHOUSE_CLOUD_API_KEY" in str(step)
            if "@" in uses and file == layout.manifest and (has_the_key or f"/{own}" in uses):
                yield uses


def _settings(node: object, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    for item in node if isinstance(node, list) else ():
        is_a_filter = path[-1:] == ("paths",)
        yield from [((*path, str(item)), None)] if is_a_filter else _settings(item, path)
    for name, value in node.items() if isinstance(node, dict) else ():
        yield (*path, name), value
        yield from _settings(value, (*path, name))
