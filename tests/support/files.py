"""A helper that reads a project's files, so that a test can see which of them changed."""


def read_files(project):
    """Return the text of each file in the project by its relative path, leaving out `.git`."""
    files = (
        path for path in project.folder.rglob("*") if path.is_file() and ".git" not in path.parts
    )
    return {str(path.relative_to(project.folder)): path.read_text() for path in files}
