import pytest

from epagent.core.chart import kernel as chart_kernel
from epagent.core.chart import numpy_window
from epagent.core.checks import kernel as checks_kernel
from epagent.core.checks import numpy_checks


@pytest.fixture
def use_kernel(monkeypatch):
    """Returns a function that switches the kernel for whatever is fitted next."""

    def use(name):
        for kernel, twin in ((chart_kernel, numpy_window), (checks_kernel, numpy_checks)):
            module = pytest.importorskip("epagent.core.native._compiled") if name == "compiled" else twin
            for part in kernel.__all__:
                monkeypatch.setattr(kernel, part, getattr(module, part))

    return use


@pytest.fixture(params=["compiled", "numpy"])
def each_kernel(request, use_kernel):
    use_kernel(request.param)
