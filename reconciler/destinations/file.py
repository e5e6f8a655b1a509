"""What the destinations that are files share."""

from abc import abstractmethod
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from reconciler.core.errors import KeyctlError
from reconciler.model.destination import Category, ContentUnknown, DeliveryContext, Destination
from reconciler.system import files


class FileDestination(Destination):
    category = Category.FILE

    @abstractmethod
    def file_path(self, context: DeliveryContext) -> Path:
        """Raises if a link leads it out of the folder that it must stay in."""

    def make_folder(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)

    def describe(self, context: DeliveryContext) -> str:
        return str(self.file_path(context))

    @contextmanager
    def writing(self, context: DeliveryContext) -> Iterator[Path]:
        path = self.file_path(context)
        try:
            self.make_folder(path.parent)
            yield path
        except OSError as error:
            kind = ContentUnknown if isinstance(error, files.NotSynced) else KeyctlError
            raise kind(f"cannot write {path}: {files.reason(error)}.") from None

    def check_writable(self, context: DeliveryContext) -> None:
        with self.writing(context) as path:
            files.check_writable(path)

    def file_to_move(self, context: DeliveryContext, key_ids: Collection[str]) -> Path | None:
        return self.file_path(context) if self.file_path(context).exists() else None

    def adopt_file(self, context: DeliveryContext, file: Path) -> None:
        with self.writing(context) as path:
            files.rename(file, path)
