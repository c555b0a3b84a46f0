"""Pins each library to the oldest version that pyproject.toml allows. Run as a module, it prints the pins."""

import re
import tomllib
from pathlib import Path

_TOOLS = ("test", "bench", "lint")  # extras that users do not install


def pins():
    document = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())
    requirements = [*document["build-system"]["requires"], *document["project"]["dependencies"]]
    for extra, listed in document["project"]["optional-dependencies"].items():
        requirements += [] if extra in _TOOLS else [each for each in listed if not each.startswith("epagent")]
    bounds = (re.match(r"([\w-]+)[>=]=([\d.]+)", each) for each in requirements)
    return sorted({f"{bound[1]}=={bound[2]}" for bound in bounds})


if __name__ == "__main__":
    print(*pins())
