"""A helper that edits the manifest which `keyctl init` wrote."""

import yaml


def edit_keys(project, **keys):
    """Set fields of keys in keys.yaml, and add each key that the file does not declare yet."""
    path = project.folder / "keys.yaml"
    manifest = yaml.safe_load(path.read_text())
    for handle, block in keys.items():
        start = {"roles": ["Service API Reader"], "ipAccessList": ["203.0.113.0/24"]}
        manifest["keys"][handle] = {**manifest["keys"].get(handle, start), **block}
    path.write_text(yaml.safe_dump(manifest))
