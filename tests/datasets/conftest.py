import socket

import pytest
import rdata


@pytest.fixture(autouse=True)
def _isolate(monkeypatch, tmp_path):
    """Start with no named folder, an empty cache, and no way to the network."""
    monkeypatch.delenv("SKFDA_FBLR_DATA", raising=False)
    monkeypatch.setenv("SCIKIT_LEARN_DATA", str(tmp_path / "cache"))
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_: pytest.fail("went online"))


@pytest.fixture(scope="session")
def write_rda():
    """Write one R object into a folder, by default in a file of its own name."""
    if not hasattr(rdata, "write_rda"):
        pytest.skip("this rdata cannot write files")

    def write(folder, name, value, file=None):
        rdata.write_rda(folder / f"{file or name}.rda", {name: value}, compression=None)

    return write
