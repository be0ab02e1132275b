"""A file that a test writes again and again."""


def anew(path):
    """Removes it first. A file system such as ext4 waits for the disk whenever a file is overwritten."""
    path.unlink(missing_ok=True)
    return path
