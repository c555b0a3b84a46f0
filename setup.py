"""Builds the compiled kernel, and spares 32-bit systems one library. The rest is in pyproject.toml."""

import sys
from pathlib import Path

import numpy
from Cython.Build import cythonize
from setuptools import Distribution, Extension, setup

NATIVE = Path("agent/epagent/core/native")


class WithoutRe2(Distribution):
    """For a 32-bit Python, for which google-re2 has no wheels.

    Markers see only the kernel's processor, and 32-bit Raspberry Pi OS runs a 64-bit kernel on a Pi 4.
    """

    def parse_config_files(self, *arguments, **options):
        super().parse_config_files(*arguments, **options)
        wanted = [each for each in self.install_requires if not each.startswith("google-re2")]
        self.install_requires = self.metadata.install_requires = wanted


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

setup(ext_modules=[kernel], distclass=Distribution if sys.maxsize > 2**32 else WithoutRe2)
