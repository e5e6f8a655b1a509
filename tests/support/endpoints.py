"""A service with both kinds of Query API endpoint, as its other users see it."""

WIDE, TOTALS = {"service": "analytics"}, {"service": "analytics", "endpoint": "totals"}


class Service:
    def __init__(self, project, name="analytics", owner="queryApiEndpoint", first=None):
        """Each endpoint starts with one key: `first`, or else the sandbox's admin."""
        self.project, self.id = project, project.services.add(name)
        self.first = first or project.admin_id
        project.services.add_endpoint(self.id, None, [self.first])
        self.query_id = project.services.add_endpoint(self.id, "totals", [self.first], owner)["id"]

    @property
    def stored(self):
        service = self.project.services.all[self.id]
        return service["wide"], service["queries"][self.query_id]

    @property
    def lists(self):
        """The service-wide endpoint's keys, and the query's. They can be edited."""
        wide, query = self.stored
        return wide["openApiKeys"], query["apiKeyIds"]

    def bind(self, key_id):
        for listed in self.lists:
            listed.append(key_id)

    def takes(self, credential):
        paths = (f"/query/{self.id}", f"/query/{self.id}/{self.query_id}")
        return [self.project.works(credential, path) for path in paths]

    def settings(self):
        return [
            {
                name: value
                for name, value in each.items()
                if name not in ("openApiKeys", "apiKeyIds")
            }
            for each in self.stored
        ]
