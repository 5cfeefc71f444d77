"""The recipe file of `oppo-trl train`: versioned YAML."""

from pathlib import Path
from typing import Any

import yaml

from ..errors import InputError

RECIPE_VERSION = 1


class _UniqueKeys(yaml.SafeLoader):
    """YAML lets the later of two equal keys win in silence."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                raise yaml.MarkedYAMLError(problem=f"{key.value} is given twice", problem_mark=key.start_mark)
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


def read_recipe(path: Path) -> dict[str, Any]:
    """A recipe's keys without `recipe_version`. `env` is always there, as a mapping of texts."""
    try:
        recipe = yaml.load(path.expanduser().read_bytes(), _UniqueKeys)
    except OSError as error:
        raise InputError(f"Cannot read the recipe {path}: {error.strerror}.") from error
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{path}{line}: {error.problem}. A recipe is YAML, one `option: value` a line.") from error
    except yaml.YAMLError as error:
        raise InputError(f"{path} is not UTF-8 text. Save the recipe as UTF-8.") from error
    if not isinstance(recipe, dict):
        raise InputError(f"{path} is not a recipe: it must hold one `option: value` a line.")
    version = recipe.pop("recipe_version", RECIPE_VERSION)
    if type(version) is not int or version < 1:
        raise InputError(f"{path} has recipe_version {version!r}. Write `recipe_version: {RECIPE_VERSION}`.")
    if version > RECIPE_VERSION:
        raise InputError(
            f"{path} has recipe_version {version!r}, and this oppo-trl reads up to {RECIPE_VERSION}. Upgrade oppo-trl."
        )
    env = recipe.pop("env", None) or {}
    if not isinstance(env, dict):
        raise InputError(f"{path}: env must hold one `NAME: value` a line.")
    return {str(name): value for name, value in recipe.items()} | {"env": {str(k): str(v) for k, v in env.items()}}
