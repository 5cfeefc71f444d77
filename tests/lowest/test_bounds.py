"""A lower bound is a promise, so each must be the version that `make test-lowest` installs."""

import tomllib
from pathlib import Path

from packaging.requirements import Requirement
from packaging.version import Version

HERE = Path(__file__).parent


def versions(lines, operator):
    named = {each.name: each.specifier for each in map(Requirement, lines)}
    return {name: [Version(s.version) for s in bounds if s.operator == operator] for name, bounds in named.items()}


def test_every_dependency_has_a_lower_bound_and_it_is_the_one_that_is_tested():
    project = tomllib.loads((HERE.parents[1] / "pyproject.toml").read_text())["project"]
    bounds = versions([*project["dependencies"], *project["optional-dependencies"]["deepspeed"]], ">=")
    del bounds["ninja"]  # a program that DeepSpeed calls
    pins = [line for line in (HERE / "constraints.txt").read_text().splitlines() if not line.startswith("#")]
    assert bounds == versions(pins, "==")
