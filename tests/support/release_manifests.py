"""The keys that `record_release.py` has a release apply, and then plan to change.

A release gets only the keys that its manifest schema accepts. So give each new field or
destination a key of its own here, and the next release's recording will include that key.
"""

from base64 import b64encode

DEFAULTS = {"roles": ["Member"], "ipAccessList": ["203.0.113.0/24"]}
RECIPIENT = "age1t6edleducgt9lmk8qp9c74es9x7z00xe4mhnhvj9yfntnjmyw59snsa45u"
FIELDS = {"CH_USER": "keyId", "CH_PASSWORD": "keySecret"}
MONTHLY = {"every": "30d", "overlap": "2h"}
WHOLE_SERVICE = {"service": "Analytics"}
ONE_ENDPOINT = {"service": "Analytics", "endpoint": "Totals"}


def _hash_data(letter):
    """Return the `hashData` of a made-up credential, which differs for each letter."""
    made_up_hash = b64encode(letter.encode() * 32).decode()
    return {"keyIdHash": made_up_hash, "keyIdSuffix": letter * 4, "keySecretHash": made_up_hash}


def _destinations(name):
    """Return a `secret` field for each way to deliver a secret. `name` keeps the places apart."""
    kubernetes = {"name": name, "namespace": "data", "labels": {"team": "data"}}
    return {
        "age": {"age": {"recipients": [RECIPIENT]}},
        "command": {"command": ["store-secret", name]},
        "vault": {"vault": {"path": name}},
        "vault-shared": {"vault": {"path": f"{name}/shared", "fields": FIELDS, "overwrite": True}},
        "vault-namespace": {"vault": {"path": f"{name}/team", "mount": "kv", "namespace": "team"}},
        "aws": {"awsSecretsManager": {"name": name}},
        "aws-region": {"awsSecretsManager": {"name": f"{name}/eu", "region": "eu-west-1"}},
        "google": {"googleSecretManager": {"project": "acme-prod", "name": name}},
        "azure": {"azureKeyVault": {"vault": "acme-prod", "name": name}},
        "github": {"github": {"repository": f"acme/{name}", "environment": "production"}},
        "sops": {"sops": {"path": f"{name}.sops.json"}},
        "kubernetes": {"sops": {"path": f"{name}.sops.yaml", "kubernetes": kubernetes}},
        "list": [{"vault": {"path": f"{name}/list"}}, {"command": ["store-too", name]}],
    }


# For each handle: the block that the release applies, and the block that it then plans for.
# None means that the manifest has no such key.
EDITS = {
    "unchanged": ({}, {}),
    "create": (None, {}),
    "create-expiring": (None, {"expireAt": "2090-01-01", "state": "disabled"}),
    "create-rotating": (None, {"rotation": MONTHLY, "expireAfter": "90d", "preventDestroy": True}),
    "create-max-overlap": (None, {"rotation": MONTHLY, "maxOverlap": "14d"}),
    "create-hashed": (None, {"hashData": _hash_data("a")}),
    "create-bound": (None, {"queryEndpoints": [WHOLE_SERVICE, ONE_ENDPOINT]}),
    "create-unbound": (None, {"queryEndpoints": []}),
    "create-ignoring": (None, {"queryEndpoints": "ignore"}),
    "update-name": ({}, {"name": "Zürich ETL"}),
    "update-roles": ({}, {"roles": ["Billing", "member"]}),
    "update-state": ({}, {"state": "disabled"}),
    "update-expiry": ({"expireAfter": "400d"}, {"expireAfter": "500d"}),
    "update-addresses": ({}, {"ipAccessList": [{"source": "192.0.2.1", "description": "VPN"}]}),
    "update-no-addresses": ({}, {"ipAccessList": []}),
    "update-protection": ({"preventDestroy": True}, {"preventDestroy": False}),
    "update-max-overlap": ({}, {"maxOverlap": "14d"}),
    "update-bound": ({"queryEndpoints": [WHOLE_SERVICE]}, {"queryEndpoints": [ONE_ENDPOINT]}),
    "replace-trigger": ({"rotation": {"trigger": "1"}}, {"rotation": {"trigger": "2"}}),
    "replace-hashed": ({"hashData": _hash_data("b")}, {"hashData": _hash_data("c")}),
    "replace-destination": ({}, {"secret": {"vault": {"path": "moved"}}}),
    "delete": ({}, None),
    "move-from": ({}, None),
    "move-to": (None, {"movedFrom": "move-from", "name": "moved"}),
    # `record_release.py` does something more to each of these keys.
    "replace-due": ({"rotation": MONTHLY, "expireAfter": "90d"},) * 2,
    "replace-leaked": ({}, {}),
    "delete-old-key": ({"rotation": {"trigger": "2"}},) * 2,
    "drifted": ({}, {}),
    "deleted-outside": ({}, {}),
    "import": ({}, {"name": "imported"}),
}
for _kind, _secret in _destinations("new").items():
    EDITS[f"create-{_kind}"] = (None, {"secret": _secret})
for _kind, _secret in _destinations("kept").items():
    EDITS[f"update-{_kind}"] = ({"secret": _secret}, {"secret": _secret, "roles": ["Billing"]})
