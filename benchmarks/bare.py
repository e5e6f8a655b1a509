"""The least that a Python tool on these libraries can do: the yardstick for start-up."""

import os

import jsonschema  # noqa: F401
import requests
import yaml

with open("keys.yaml", "rb") as file:
    yaml.load(file, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
url = f"{os.environ['CLICKHOUSE_API_URL']}/v1/organizations/{os.environ['CLICKHOUSE_ORG_ID']}/keys"
auth = (os.environ["CLICKHOUSE_CLOUD_API_KEY"], os.environ["CLICKHOUSE_CLOUD_API_SECRET"])
requests.get(url, auth=auth, timeout=30).raise_for_status()
