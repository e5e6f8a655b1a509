"""The environment variables that give keyctl its credentials and the API's URL."""

from reconciler.sandbox import KEY_ID, KEY_SECRET


def test_the_older_variable_names_and_a_v1_url_work(project, monkeypatch):
    monkeypatch.setenv("CLICKHOUSE_API_URL", project.sandbox.url + "/v1/")
    monkeypatch.delenv("CLICKHOUSE_CLOUD_API_SECRET")
    assert "CLICKHOUSE_CLOUD_API_SECRET is not" in project.write({"app": {}}).refused()
    monkeypatch.delenv("CLICKHOUSE_CLOUD_API_KEY")
    monkeypatch.setenv("CLICKHOUSE_TOKEN_KEY", KEY_ID)
    monkeypatch.setenv("CLICKHOUSE_TOKEN_SECRET", KEY_SECRET + "\n")
    project.apply()
    assert project.names() == ["app"]
