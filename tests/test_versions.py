"""The declared versions of the libraries: that both lists agree, and that an old one is named."""

import re
import tomllib
from importlib import metadata
from pathlib import Path

from gis import like
from helpers import ROOT, refusal

from parsim.cli.main import main


def test_conda_and_pip_ask_for_the_same_libraries_and_versions():
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    listed = re.findall(r"(?m)^  - (\S+)$", (ROOT / "environment.yml").read_text())
    # conda also names a build, and has a matplotlib without its windows.
    by_conda = {re.sub(r"-base|=\*?[a-z_*]+$", "", name) for name in listed}
    assert {name.lower() for name in declared} - by_conda == set()


def test_a_library_that_is_too_old_is_blamed_and_not_the_file(monkeypatch, capsys):
    version = metadata.version
    monkeypatch.setattr(
        metadata, "version", lambda name: "2.4.0" if name == "affine" else version(name)
    )
    main(["doctor"])
    assert "too old  affine is 2.4.0" in capsys.readouterr().out
    Path("m.tif").write_bytes(b"II*\0")
    assert "pip install 'affine>=3'" in refusal(like("m.tif"))
