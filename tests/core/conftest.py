import pytest

from epagent.core import kernel

PARTS = {
    "Window": "window",
    "add_grams": "window",
    "fill_normal": "window",
    "Aligner": "checks",
    "Checks": "checks",
    "Scorer": "checks",
}


@pytest.fixture
def use_kernel(monkeypatch):
    """Returns a function that switches the kernel for whatever is fitted next."""

    def use(name):
        for part, twin in PARTS.items():
            module = "epagent.core._compiled" if name == "compiled" else f"epagent.core.numpy_{twin}"
            monkeypatch.setattr(kernel, part, getattr(pytest.importorskip(module), part))

    return use


@pytest.fixture(params=["compiled", "numpy"])
def each_kernel(request, use_kernel):
    use_kernel(request.param)
