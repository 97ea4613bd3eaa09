"""The error for an optional extra that is not installed."""

import contextlib
from collections.abc import Iterator


@contextlib.contextmanager
def needs(package: str, purpose: str) -> Iterator[None]:
    """Wrap the imports of `package`. One that is present but broken keeps its own error."""
    try:
        yield
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] != package:
            raise
        raise ModuleNotFoundError(
            f"{purpose} needs {package}, which is not installed. Run: pip install {package}",
            name=package,
        ) from error
