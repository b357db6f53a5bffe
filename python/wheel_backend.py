"""Builds the wheel for pip (PEP 517): the package, the C library and the rmastore command.

scripts/ does the compiling, with Go and the mpicc on PATH. What is left needs no build
tool, so pip has nothing to download, and works on a cluster that reaches no index.
"""

from __future__ import annotations

import base64
import hashlib
import os
import re
import shutil
import subprocess
import sysconfig
import tempfile
import zipfile
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parent.parent

METADATA = """\
Metadata-Version: 2.1
Name: rmastore
Version: {version}
Summary: Keeps an mpi4py program's data alive when its ranks die
License: Apache-2.0
Requires-Python: >=3.9
Requires-Dist: mpi4py>=3.1
Classifier: Typing :: Typed
Description-Content-Type: text/markdown

{manual}"""


class UnsupportedOperation(Exception):  # noqa: N818 - PEP 517 names it
    """Tells a front end that there is no source distribution."""


def build_sdist(sdist_directory: str, config_settings: object = None) -> str:
    """Refuse, since the sources are the whole checkout."""
    raise UnsupportedOperation("rmastore is built from its checkout: make a wheel")


def build_wheel(wheel_directory: str, config_settings: object = None, metadata_directory: object = None) -> str:
    """Write the wheel, and return its name. VERSION, BUILD_DIR and MPICC are as for make."""
    if not (CHECKOUT / "go.mod").exists():
        raise SystemExit(
            f"{CHECKOUT} is not rmastore's checkout; before 21.3, pip copies python/ out of it: upgrade pip"
        )
    release = os.environ.get("VERSION") or _describe()
    name = "rmastore-" + _pep440(release)
    tag = "py3-none-" + sysconfig.get_platform().replace("-", "_")
    metadata = METADATA.format(
        version=_pep440(release), manual=(CHECKOUT / "docs/python.md").read_text(encoding="utf-8")
    )
    package = CHECKOUT / "python/rmastore"
    files = {
        f"rmastore/{path.name}": path.read_bytes() for path in [*sorted(package.glob("*.py")), package / "py.typed"]
    }
    files["rmastore/librmastore.so.1"], files[f"{name}.data/scripts/rmastore"] = _compile(release)
    files[f"{name}.dist-info/LICENSE"] = (CHECKOUT / "LICENSE").read_bytes()
    files[f"{name}.dist-info/METADATA"] = metadata.encode()
    files[f"{name}.dist-info/WHEEL"] = (
        f"Wheel-Version: 1.0\nGenerator: rmastore\nRoot-Is-Purelib: false\nTag: {tag}\n".encode()
    )
    record = f"{name}.dist-info/RECORD"
    files[record] = "".join(
        [*(f"{path},sha256={_digest(data)},{len(data)}\n" for path, data in files.items()), f"{record},,\n"]
    ).encode()

    with zipfile.ZipFile(Path(wheel_directory, f"{name}-{tag}.whl"), "w") as wheel:
        for path, data in files.items():
            entry = zipfile.ZipInfo(path)
            entry.external_attr = (0o100755 if data.startswith(b"\x7fELF") else 0o100644) << 16
            wheel.writestr(entry, data, zipfile.ZIP_DEFLATED, compresslevel=1)
    return f"{name}-{tag}.whl"


def _compile(release: str) -> tuple[bytes, bytes]:
    """Return the library and the command."""
    with tempfile.TemporaryDirectory() as scratch:
        build = CHECKOUT / (os.environ.get("BUILD_DIR") or scratch)
        make = [
            "make",
            "--silent",
            "-C",
            str(CHECKOUT),
            f"VERSION={release}",
            f"BUILD_DIR={build}",
            "command",
            "library",
        ]
        if subprocess.run(make, check=False).returncode:
            raise SystemExit("rmastore could not be compiled; the reason is above")
        return (build / "librmastore.so.1").read_bytes(), (build / "rmastore").read_bytes()


def _describe() -> str:
    if not shutil.which("git"):
        return "unknown"
    described = subprocess.run(
        ["git", "describe", "--tags", "--always", "--dirty"], cwd=CHECKOUT, capture_output=True, text=True, check=False
    )
    return described.stdout.strip() or "unknown"


def _pep440(release: str) -> str:
    """Turn v1.2.3-4-gabc into 1.2.3+4.gabc, and a bare commit into 0.0.0+abc."""
    numbers = re.match(r"v?(\d+(\.\d+)+)", release)
    local = ".".join(re.findall("[a-z0-9]+", release[numbers.end() if numbers else 0 :].lower()))
    return (numbers[1] if numbers else "0.0.0") + (local and "+" + local)


def _digest(data: bytes) -> str:
    return base64.urlsafe_b64encode(hashlib.sha256(data).digest()).rstrip(b"=").decode()
