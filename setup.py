"""Builds the compiled kernel. Everything else is in pyproject.toml."""

from pathlib import Path

import numpy
from Cython.Build import cythonize
from setuptools import Extension, setup

NATIVE = Path("agent/epagent/core/native")

(kernel,) = cythonize(
    Extension(
        "epagent.core.native._compiled",
        sources=[str(NATIVE / "_compiled.pyx"), *sorted(map(str, NATIVE.glob("*.c")))],
        depends=sorted(map(str, NATIVE.glob("*.h"))),
        include_dirs=[str(NATIVE), numpy.get_include()],
        define_macros=[("NPY_NO_DEPRECATED_API", "NPY_1_7_API_VERSION")],
        # Without fused multiply-add, every processor computes the same bits.
        extra_compile_args=["-O3", "-g0", "-ffp-contract=off", "-fno-math-errno", "-fno-trapping-math"],
    ),
    build_dir="build/cython",
)
kernel.optional = True  # with no compiler the install succeeds, and the NumPy kernel runs

setup(ext_modules=[kernel])
