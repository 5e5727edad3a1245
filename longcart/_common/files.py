"""Writing a file so that it is either whole or untouched."""

import os
import secrets
from pathlib import Path

from longcart._common.errors import LongCARTError


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Write to a temporary file beside the target, and then put that in the target's place."""
    target = Path(path).expanduser().resolve()
    if (target.exists() and not target.is_file()) or not target.parent.is_dir():
        raise LongCARTError(f"Cannot write {os.fspath(path)!r}. Name a file in a folder that exists.")
    if target.is_file():  # Replacing a file needs no right to write to it, so ask for that as open() does.
        os.close(os.open(target, os.O_WRONLY))
    temporary = target.with_name(f".longcart-{secrets.token_hex(8)}.tmp")
    try:
        with temporary.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            temporary.chmod(target.stat().st_mode)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
