import os

import pytest

from tests.support.fleet import BUILD

SANITIZED = BUILD.name in ("build-address", "build-thread")


def needs_root(what):
    """In CI such a test runs all the same, and fails."""
    return pytest.mark.skipif(os.geteuid() != 0 and not os.environ.get("CI"), reason=f"{what} needs root")
