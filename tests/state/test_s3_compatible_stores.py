"""The S3 backend under contention and on nearly compatible stores, simulated in front of moto."""

import json

import pytest
import requests

from reconciler.sandbox import Sandbox
from reconciler.sandbox.messages import Reply
from reconciler.state import bucket

LOCK = "keys.json.lock"


def failure(status, code):
    return Reply(status, f"<Error><Code>{code}</Code><Message>stub</Message></Error>")


class Store:
    def __init__(self, aws, url):
        self.s3, self.url, self.bucket = aws.s3, url, aws.bucket()
        self.quirk = lambda request: self.forward(request)

    def forward(self, request, without=()):
        headers = {
            n: v for n, v in request.headers.items() if n not in ("host", "expect", *without)
        }
        reply = requests.request(
            request.method, self.url + request.path, data=request.body, headers=headers
        )
        kept = {
            name: reply.headers[name] for name in ("ETag", "Last-Modified") if name in reply.headers
        }
        return Reply(reply.status_code, reply.text, kept)

    def objects(self):
        return [
            each["Key"] for each in self.s3.list_objects_v2(Bucket=self.bucket).get("Contents", ())
        ]

    def lock_as_another_run(self):
        ticket = {
            "id": "1",
            "holder": "another run",
            "at": "2030-01-01T00:00:00Z",
            "leaseSeconds": 300,
        }
        self.s3.put_object(Bucket=self.bucket, Key=LOCK, Body=json.dumps(ticket))


@pytest.fixture
def store(project, aws, moto_url, monkeypatch):
    with Sandbox() as stub:
        store = Store(aws, moto_url)
        stub.intercept = lambda request, _: store.quirk(request)
        monkeypatch.setenv("AWS_ENDPOINT_URL", stub.url)
        monkeypatch.setattr(bucket, "RACE_PAUSES", (0, 0, 0))
        project.write({"app": {}}, backend=f"s3://{store.bucket}/keys.json")
        yield store


def test_a_409_is_retried(project, store):
    writes = []

    def every_other(request):
        writes.extend([request] if request.method != "GET" else [])
        is_racing = request.method != "GET" and len(writes) % 2
        return failure(409, "ConditionalRequestConflict") if is_racing else store.forward(request)

    store.quirk = every_other
    assert "warning" not in project.apply().err
    assert store.objects() == ["keys.json"]


def test_an_unlock_whose_reply_is_lost_leaves_the_next_runs_lock_alone(project, store):
    def overtaken(request):
        reply = store.forward(request)
        if request.method == "DELETE" and reply.status == 204:
            store.lock_as_another_run()
            return None
        return reply

    store.quirk = overtaken
    assert "warning" not in project.apply().err
    assert store.objects() == ["keys.json", LOCK]


@pytest.mark.parametrize(("status", "code"), [(501, "NotImplemented"), (400, "InvalidArgument")])
def test_a_store_that_rejects_a_conditional_delete_can_be_unlocked(project, store, status, code):
    def picky(request):
        is_rejected = request.method == "DELETE" and "if-match" in request.headers
        return failure(status, code) if is_rejected else store.forward(request)

    store.quirk = picky
    project.apply()
    assert store.objects() == ["keys.json"]
    store.lock_as_another_run()
    assert ("Released" in project.run("state", "unlock").out, store.objects()) == (
        True,
        ["keys.json"],
    )


@pytest.mark.parametrize("header", ["If-Match", "If-None-Match"])
def test_a_store_that_ignores_a_condition_is_refused(project, store, header):
    store.quirk = lambda request: store.forward(request, without=[header.lower()])
    assert f"ignores the {header} header" in project.refused()
    assert store.objects() == []


def test_the_documented_checksum_setting_suits_a_store_without_checksums(
    project, store, monkeypatch
):
    def plain(request):
        has_checksum = any(name.startswith("x-amz-checksum-crc") for name in request.headers)
        return failure(400, "InvalidArgument") if has_checksum else store.forward(request)

    store.quirk = plain
    project.refused()
    monkeypatch.setenv("AWS_REQUEST_CHECKSUM_CALCULATION", "when_required")
    project.apply()


@pytest.mark.parametrize("setting", ["AES256", "aws:kms", "alias/keyctl"])
def test_a_bucket_that_demands_encryption_is_told_the_setting(project, store, monkeypatch, setting):
    def demanding(request):
        if request.method == "PUT":
            sent.append(
                [
                    request.headers.get(f"x-amz-server-side-encryption{n}")
                    for n in ("", "-aws-kms-key-id")
                ]
            )
        is_denied = request.method == "PUT" and not sent[-1][0]
        return failure(403, "AccessDenied") if is_denied else store.forward(request)

    store.quirk, sent = demanding, []
    assert "set KEYCTL_S3_ENCRYPTION" in project.refused()
    monkeypatch.setenv("KEYCTL_S3_ENCRYPTION", setting)
    project.apply()
    assert sent[-1] == (["aws:kms", setting] if "/" in setting else [setting, None])
