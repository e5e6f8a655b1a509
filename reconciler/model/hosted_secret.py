"""The destinations that a service hosts, such as Vault's secrets and GitHub's."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

from reconciler.core.errors import KeyctlError
from reconciler.core.text import sanitize
from reconciler.model.credential import StoreLocation
from reconciler.model.destination import Category, DeliveryContext, Destination
from reconciler.model.keys import Json


class WrongLocation(KeyctlError):
    """The environment leads to another region, account or namespace than the expected one."""


class OutOfUse(KeyctlError):
    """A store still keeps a secret, but has disabled or deleted it, so that nobody can read it."""

    def __init__(
        self, problem: str, *, how_to_restore: str, alternative: str = "", version_id: str = ""
    ) -> None:
        """Build the error for a secret that its store has disabled or deleted.

        `problem` is a clause such as "db-key is disabled". `how_to_restore` and `alternative` are
        sentences of advice for the user.

        `version_id` names the secret's disabled version, so that `--replace` can consider writing a
        new version on top of it. Leave it empty if the store would refuse a new version.
        """
        super().__init__(f"{problem}. {how_to_restore} {alternative}".rstrip())
        self.problem = problem
        self.how_to_restore = how_to_restore
        self.version_id = version_id


@dataclass(frozen=True, kw_only=True)
class HostedSecret(Destination):
    """A secret that a service keeps, and that other people may write too."""

    overwrite: bool = False  # Whether keyctl may replace values that it did not write.

    def _options(self) -> Json:
        return {**super()._options(), "overwrite": self.overwrite}

    @property
    def id(self) -> str:
        """Return the destination's hash without `overwrite`, which does not move the secret."""
        if self.overwrite:
            return replace(self, overwrite=False).id
        return super().id


class WriteOnlySecret(HostedSecret):
    """A secret whose service shows when it was written, but never shows its value."""

    category = Category.WRITE_ONLY

    @abstractmethod
    def current_write_marker(self, context: DeliveryContext) -> str | None:
        """Return the time of the secret's latest write, or None if there is no secret."""


@dataclass(frozen=True, kw_only=True)
class ReadableSecret(HostedSecret):
    """A secret in a store, which keyctl can read back and which may have a region or the like."""

    category = Category.READABLE
    # The optional settings, such as `region`, that the environment decides if they are left out.
    location_settings: ClassVar[tuple[str, ...]] = ()

    # The parts of the location that the manifest gives. The environment decides the rest.
    location: StoreLocation = ()

    def _options(self) -> Json:
        return {**super()._options(), **dict(self.location)}

    @property
    def settings_warning(self) -> str | None:
        """Return a warning if the settings are valid, but probably not what was meant."""
        return None

    def check_location(self, context: DeliveryContext, last_location: StoreLocation) -> None:
        """Raise if this run would write the secret to an unexpected region, account or namespace.

        The secret is expected to stay in `last_location`, where the key's users read it, unless the
        manifest states another location (`self.location`). This keeps a changed environment
        variable from sending the secret where nobody looks.
        """
        expected_location = dict(last_location) | dict(self.location)
        if not expected_location:
            return

        # For example, `setting` is "region" and `actual` is "eu-west-1".
        for setting, actual in self.current_location(context):
            expected = expected_location.get(setting, actual)
            if expected != actual:
                raise WrongLocation(
                    f"{self.label} is in the {setting} {sanitize(expected)}, but this run would "
                    f"write to {sanitize(actual)}. Correct this run's environment, or set "
                    f"`{setting}` in the manifest to the {setting} that you mean. If you set a "
                    f"different {setting}, keyctl rotates the key and delivers the new secret "
                    "there."
                )

    def renew_access(self, context: DeliveryContext) -> None:
        """Renew keyctl's access to the destination, and raise if it is about to run out."""


def stated_location(destination: Destination) -> StoreLocation:
    """Return the region, account or namespace in a destination's settings. Only a store has any."""
    if isinstance(destination, ReadableSecret):
        return destination.location
    return ()


def is_located_by_name(destination: Destination) -> bool:
    """Tell whether a destination is a store whose settings alone say where its secret is."""
    return isinstance(destination, ReadableSecret) and not destination.location_settings


def without_location(destination: Destination) -> Destination:
    """Return a destination without the region, account or namespace in its settings."""
    if isinstance(destination, ReadableSecret) and destination.location:
        return replace(destination, location=())
    return destination
