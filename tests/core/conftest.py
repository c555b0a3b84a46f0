import pytest

from epagent.core.chart import kernel as chart_kernel
from epagent.core.chart import numpy_window
from epagent.core.checks import kernel as checks_kernel
from epagent.core.checks import numpy_kernel

TWINS = numpy_window, numpy_kernel


@pytest.fixture
def use_kernel(monkeypatch):
    """Returns a function that switches the kernel for whatever is fitted next."""

    def use(name):
        for kernel in (chart_kernel, checks_kernel):
            for part in kernel.__all__:
                twin = next(twin for twin in TWINS if part in vars(twin))
                module = pytest.importorskip("epagent.core.native._compiled") if name == "compiled" else twin
                monkeypatch.setattr(kernel, part, getattr(module, part))

    return use


@pytest.fixture(params=["compiled", "numpy"])
def each_kernel(request, use_kernel):
    use_kernel(request.param)
