"""Each destination as a consumer sees it: the manifest's block, and a way to read it back."""

import json
import uuid

import pyrage

KINDS = ("folder", "age", "vault", "aws", "command")
# A consumer must never see half a file, and a killed keyctl sends nothing at all.
STORE = 'cat > "$0.$$" && test -s "$0.$$" && mv "$0.$$" "$0"'


class Destinations:
    def __init__(self, project, aws=None, vault=None):
        self.project, self.aws, self.vault = project, aws, vault
        self.identity = pyrage.x25519.Identity.generate()
        self.prefix = uuid.uuid4().hex

    def block(self, kind, handle):
        name = f"{self.prefix}/{handle}"
        return {
            "folder": None,
            "age": {"age": {"recipients": [str(self.identity.to_public())]}},
            "vault": {"vault": {"mount": "secret", "path": name}},
            "aws": {"awsSecretsManager": {"name": name}},
            "broken": {"command": ["no-such-program", handle]},
            "command": {"command": ["sh", "-c", STORE, f"{handle}.delivered"]},
        }[kind]

    def read(self, kind, handle):
        folder, name = self.project.folder, f"{self.prefix}/{handle}"
        match kind:
            case "folder":
                return self.project.secret(handle)
            case "age":
                sealed = (folder / f"secrets/{handle}.json.age").read_bytes()
                return json.loads(pyrage.decrypt(sealed, [self.identity]))
            case "vault":
                kv = self.vault.secrets.kv.v2
                return kv.read_secret_version(name, raise_on_deleted_version=True)["data"]["data"]
            case "aws":
                return json.loads(self.aws.secrets.get_secret_value(SecretId=name)["SecretString"])
        return json.loads((folder / f"{handle}.delivered").read_text())
