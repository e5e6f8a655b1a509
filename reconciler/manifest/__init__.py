"""Bytes -> located YAML -> schema check -> desired keys."""

from pathlib import Path

from reconciler.core.errors import Refused, errors_in
from reconciler.manifest import checks, desired, source, structure, tree
from reconciler.model.manifest import Manifest


def read_manifest(path: Path) -> Manifest:
    """Raises Refused, with every error found."""
    return parse_manifest(source.read_text(path), str(path))


def parse_manifest(text: str, file: str) -> Manifest:
    document = tree.parse(text, file)
    data, faults = structure.check(document)
    manifest, found = desired.build(data, document, broken=list(faults))
    found += [*document.faults, *faults.values(), *checks.check(manifest, document)]
    found = sorted(set(found), key=lambda diagnostic: (diagnostic.location, diagnostic.message))
    if errors_in(found):
        raise Refused(found)
    return manifest._replace(warnings=tuple(found), text=text)
