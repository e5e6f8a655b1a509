"""GitHub Actions secrets, in a stand-in for GitHub's API."""

from tests.support.drivers.base import ServiceDriver, credential_in, prefixed_fields
from tests.support.github import REPOSITORY, error
from tests.support.service_faults import start_proxy


class GitHubDriver(ServiceDriver):
    name = "github"
    kind = "github"
    extra = "github"
    libraries = ("nacl.public",)
    stores_whole_credential = False
    is_readable = False
    writes_at_once = False  # A failed write can leave half a credential, as the docs warn.

    @staticmethod
    def start_service(test):
        return test.getfixturevalue("github")

    def route_through_faults(self, test):
        proxy_url = start_proxy(test, self.service.url, self.faults)
        test.getfixturevalue("monkeypatch").setenv("GITHUB_API_URL", proxy_url)

    def _name_prefix(self, handle):
        return f"K{self.places.prefix}_{handle}_".upper().replace("-", "_")

    def block(self, handle):
        fields = prefixed_fields(self._name_prefix(handle))
        return {"github": {"repository": REPOSITORY, "fields": fields}}

    def block_with_placeholder(self, handle):
        repository = REPOSITORY.replace(handle, "{handle}")
        assert repository != REPOSITORY, "the handle must be a part of the repository's name"
        return {"github": {**self.block(handle)["github"], "repository": repository}}

    def read(self, handle):
        return credential_in(self.service.secrets[None], self._name_prefix(handle))

    def secret_read_by(self, request):
        return None  # GitHub never shows a secret's value.

    def secret_written_by(self, request):
        return request.path if request.method == "PUT" else None

    def error_reply(self, status, message):
        return error(status, message)
