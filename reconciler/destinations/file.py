"""What the destinations that are files share."""

from abc import abstractmethod
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from reconciler.core.errors import KeyctlError
from reconciler.model.destination import Destination, Site, Turn, Unclear
from reconciler.system import files


class FileDestination(Destination):
    turn = Turn.FILE

    @abstractmethod
    def location(self, site: Site) -> Path:
        """Raises if a link leads it out of the folder that it must stay in."""

    def make_folder(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)

    def where(self, site: Site) -> str:
        return str(self.location(site))

    @contextmanager
    def writing(self, site: Site) -> Iterator[Path]:
        path = self.location(site)
        try:
            self.make_folder(path.parent)
            yield path
        except OSError as error:
            kind = Unclear if isinstance(error, files.NotSynced) else KeyctlError
            raise kind(f"cannot write {path}: {files.reason(error)}.") from None

    def check(self, site: Site) -> None:
        with self.writing(site) as path:
            files.check_writable(path)

    def file(self, site: Site, key_ids: Collection[str]) -> Path | None:
        return self.location(site) if self.location(site).exists() else None

    def take_over(self, site: Site, file: Path) -> None:
        with self.writing(site) as path:
            files.rename(file, path)
