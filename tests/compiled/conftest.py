import pytest

from benchmarks import compilers


@pytest.fixture(autouse=True)
def skip_what_needs_libtpu(monkeypatch):
    devices = compilers.devices

    def devices_or_skip(target):
        if target not in compilers.TARGETS:
            pytest.skip("needs libtpu")
        return devices(target)

    monkeypatch.setattr(compilers, "devices", devices_or_skip)
