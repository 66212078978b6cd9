import os
import subprocess
from pathlib import Path

import pytest

from tests.support import program


class DiskFault:
    """Give `environment` to a process, and then `set` a fault that disk.c knows."""

    def __init__(self, library, switch):
        self._switch = switch
        self.environment = {**os.environ, "LD_PRELOAD": str(library), "DISK_FAULT": str(switch)}

    def set(self, fault):
        self._switch.write_text(fault)


@pytest.fixture(scope="session")
def disk_library(tmp_path_factory):
    library = tmp_path_factory.mktemp("library") / "disk.so"
    subprocess.run(
        [program("cc"), "-shared", "-fPIC", "-o", library, Path(__file__).with_name("disk.c")], check=True
    )
    return library


@pytest.fixture
def disk_fault(disk_library, tmp_path):
    return DiskFault(disk_library, tmp_path / "fault")
