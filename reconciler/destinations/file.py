"""What the destinations that are files share."""

from abc import abstractmethod
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from reconciler.core.errors import KeyctlError
from reconciler.model.destination import Context, Destination, Turn, Unclear
from reconciler.system import files


class FileDestination(Destination):
    turn = Turn.FILE

    @abstractmethod
    def location(self, context: Context) -> Path:
        """Raises if a link leads it out of the folder that it must stay in."""

    def make_folder(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)

    def where(self, context: Context) -> str:
        return str(self.location(context))

    @contextmanager
    def writing(self, context: Context) -> Iterator[Path]:
        path = self.location(context)
        try:
            self.make_folder(path.parent)
            yield path
        except OSError as error:
            kind = Unclear if isinstance(error, files.NotSynced) else KeyctlError
            raise kind(f"cannot write {path}: {files.reason(error)}.") from None

    def check(self, context: Context) -> None:
        with self.writing(context) as path:
            files.check_writable(path)

    def file(self, context: Context, key_ids: Collection[str]) -> Path | None:
        return self.location(context) if self.location(context).exists() else None

    def take_over(self, context: Context, file: Path) -> None:
        with self.writing(context) as path:
            files.rename(file, path)
