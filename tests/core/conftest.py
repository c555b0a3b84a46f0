import importlib

import pytest

from epagent.core import kernel

MODULES = {"compiled": "epagent.core._compiled", "numpy": "epagent.core.numpy_window"}


@pytest.fixture
def use_kernel(monkeypatch):
    """Returns a function that switches the kernel for whatever is fitted next."""

    def use(name):
        try:
            module = importlib.import_module(MODULES[name])
        except ImportError:
            pytest.skip("the compiled kernel is not built")
        monkeypatch.setattr(kernel, "Window", module.Window)
        monkeypatch.setattr(kernel, "add_grams", module.add_grams)

    return use


@pytest.fixture(params=MODULES)
def each_kernel(request, use_kernel):
    use_kernel(request.param)
