"""Each destination as a consumer sees it: the manifest's block, and a way to read it back."""

import json
import os
import subprocess
import uuid

import pyrage

from tests.support.github import REPOSITORY
from tests.support.services import program

KINDS = ("folder", "age", "sops", "vault", "aws", "command")
# The members of each list. Only the first can be read back by keyctl.
LISTS = {"readable-list": ("shared", "command", "age"), "blind-list": ("github", "command")}
# A consumer must never see half a file, and a killed keyctl sends nothing at all.
STORE = 'test ! -e down && cat > "$0.$$" && test -s "$0.$$" && mv "$0.$$" "$0"'
NEIGHBOUR = {"DB_PASSWORD": "someone else's"}
FIELDS = {"CH_USER": "keyId", "CH_PASSWORD": "keySecret"}


def members(kind):
    return LISTS.get(kind, (kind,))


def credential_in(values, prefix=""):
    return {part: values[prefix + name] for name, part in FIELDS.items()}


class Destinations:
    def __init__(self, project, aws=None, vault=None, github=None):
        self.project, self.aws, self.vault, self.github = project, aws, vault, github
        self.identity = pyrage.x25519.Identity.generate()
        self.prefix = uuid.uuid4().hex
        self.shared = set()  # The handles whose Vault secret has a neighbour.

    def block(self, kind, handle):
        name = f"{self.prefix}/{handle}"
        if kind in LISTS:
            return [self.block(member, handle) for member in LISTS[kind]]
        if kind == "shared" and handle not in self.shared:
            self.shared.add(handle)
            self.put("vault", f"shared-{handle}", NEIGHBOUR)
        if kind == "sops":
            self.sops_rule()
        prefixed = {self._github_prefix(handle) + name: part for name, part in FIELDS.items()}
        return {
            "folder": None,
            "age": {"age": {"recipients": [str(self.identity.to_public())]}},
            "sops": {"sops": {"path": "secrets/{handle}.sops.yaml"}},
            "vault": {"vault": {"mount": "secret", "path": name}},
            "shared": {"vault": {"path": f"{self.prefix}/shared-{handle}", "fields": FIELDS}},
            "aws": {"awsSecretsManager": {"name": name}},
            "github": {"github": {"repository": REPOSITORY, "fields": prefixed}},
            "broken": {"command": ["no-such-program", handle]},
            "command": {"command": ["sh", "-c", STORE, f"{handle}.delivered"]},
        }[kind]

    def _github_prefix(self, handle):
        return f"K{self.prefix}_{handle}_".upper().replace("-", "_")

    def sops_rule(self, **rule):
        program("sops")
        rules = {"creation_rules": [{"age": str(self.identity.to_public()), **rule}]}
        (self.project.folder / ".sops.yaml").write_text(json.dumps(rules))

    def sops(self, *arguments):
        env = {**os.environ, "SOPS_AGE_KEY": str(self.identity)}
        return subprocess.check_output([program("sops"), *arguments], env=env, text=True)

    def put(self, kind, handle, content):
        """As the secret's other users would."""
        name = f"{self.prefix}/{handle}"
        if kind == "vault":
            self.vault.secrets.kv.v2.create_or_update_secret(name, content)
            return
        text = content if isinstance(content, str) else json.dumps(content)
        try:
            self.aws.secrets.put_secret_value(SecretId=name, SecretString=text)
        except self.aws.secrets.exceptions.ResourceNotFoundException:
            self.aws.secrets.create_secret(Name=name, SecretString=text)

    def read(self, kind, handle):
        folder, name = self.project.folder, f"{self.prefix}/{handle}"
        match kind:
            case "folder":
                return self.project.secret(handle)
            case "age":
                sealed = (folder / f"secrets/{handle}.json.age").read_bytes()
                return json.loads(pyrage.decrypt(sealed, [self.identity]))
            case "sops":
                path = folder / f"secrets/{handle}.sops.yaml"
                return json.loads(self.sops("decrypt", "--output-type=json", path))
            case "vault":
                kv = self.vault.secrets.kv.v2
                return kv.read_secret_version(name, raise_on_deleted_version=True)["data"]["data"]
            case "shared":
                values = self.read("vault", f"shared-{handle}")
                assert values.items() >= NEIGHBOUR.items(), "a neighbouring field is lost"
                return credential_in(values)
            case "aws":
                return json.loads(self.aws.secrets.get_secret_value(SecretId=name)["SecretString"])
            case "github":
                return credential_in(self.github.secrets[None], self._github_prefix(handle))
        return json.loads((folder / f"{handle}.delivered").read_text())
