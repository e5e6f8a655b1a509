"""`init --upgrade`: moves the pins in a pipeline's file, and leaves the rest as it is."""

import re
from collections.abc import Iterator

import yaml

from reconciler.core.errors import KeyctlError
from reconciler.scaffold import gitlab
from reconciler.scaffold.layout import Layout

# keyctl's step is the one whose inputs have one of the Action's commands.
_ACTION = re.compile(
    r"""(uses: ["']?)([\w.-]+/[\w.-]+@[\w./-]+)"""
    r"(?=.*\n(?:(?! *- ).*\n)*? +command: .?(?:plan|apply|rotate|check|revoke|drift|status)\b)"
)
_FETCH = re.compile(r"(\bgit\b.* fetch --depth 1 )(\S+ \S+)(?= && git checkout)")
_RELEASED = re.compile(r'^ +- python -I -m pip install --quiet "clickhouse-keyctl @ \S+"$', re.M)
_PIP = re.compile(r"(clickhouse-keyctl(?:\[[\w,]+\])? @ )(git\+[^\s\"']+)")


def repinned(name: str, text: str, layout: Layout) -> str:
    source = layout.source
    if _ACTION.search(text) and not source.action:
        raise KeyctlError(
            f"{name} uses keyctl as an action, so its source must be on GitHub. Pass such a "
            "--source, or delete the workflows and run `keyctl init`."
        )
    if _RELEASED.search(text):  # That line installs without the lock.
        text = _RELEASED.sub(lambda _: gitlab.install(layout), text)
        text = text.replace("python -I -m reconciler.pipelines.gitlab", gitlab.RUN)
    text = _ACTION.sub(rf"\g<1>{source.action}", text)
    text = _PIP.sub(rf"\g<1>git+{source.url}@{source.ref}", text)
    return _FETCH.sub(rf"\g<1>{source.url} {source.ref}", text)


def lacking(name: str, text: str, wanted: str) -> list[str]:
    """The settings that a newly written file would have, and this one has not."""
    try:
        has = {*_settings(yaml.load(text, yaml.BaseLoader))}
    except yaml.YAMLError:
        raise KeyctlError(f"{name} is not valid YAML. Mend it, or delete it.") from None
    missing = [path for path in _settings(yaml.load(wanted, yaml.BaseLoader)) if path not in has]
    return [*dict.fromkeys(".".join(path) for path in missing if path[:-1] not in missing)]


def _settings(node: object, path: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    for item in node if isinstance(node, list) else ():
        is_a_filter = path[-1:] == ("paths",)
        yield from [(*path, str(item))] if is_a_filter else _settings(item, path)
    for name, value in node.items() if isinstance(node, dict) else ():
        yield (*path, name)
        yield from _settings(value, (*path, name))
