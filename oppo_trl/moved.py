"""Modules that still import under the names that earlier versions gave them."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_CHECK = ("bootstrap", "diagnostics", "monte_carlo", "rollouts", "settings", "tables", "trust", "verdict")
MOVED = {
    "commands.train_recipe": "shared.recipes",
    "critic": "credit.value",
    "metrics": "credit.metrics",
    "rules": "credit",
    "oracle.packing": "passes.packing",
    "oracle.scoring": "passes.scoring",
    "report.curves": "runs.curves",
    "report.records": "runs.records",
    **{f"report.{name}": f"check.{name}" for name in _CHECK},
    "evaluation.models": "shared.models",
    "evaluation.reward_names": "shared.reward_names",
    "evaluation.sandbox": "rewards.code.sandbox",
    "evaluation.sampling": "shared.sampling",
    "evaluation.shared_model": "evaluation.responses",
    "evaluation.signatures": "shared.calls",
    "rollouts.success": "shared.success",
    "training": "runs",
    "training.checkpoints": "runs.checkpoints",
    "training.dynamic_sampling": "rollouts.dynamic_sampling",
    "training.hub": "runs.hub",
    "training.model_card": "runs.model_card",
    "training.placement": "passes.placement",
    "training.run_folder": "runs.folder",
    "training.run_settings": "runs.settings",
}


class _OldNames(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        if package != __package__ or old not in MOVED:
            return None
        return ModuleSpec(name, self, is_package=old == "training")

    def exec_module(self, module: ModuleType) -> None:
        if module.__spec__ is not None and module.__spec__.submodule_search_locations is None:
            # The import hands back whatever stands under the name afterwards, so both names are one module.
            sys.modules[module.__name__] = import_module(f".{MOVED[module.__name__.partition('.')[2]]}", __package__)


def install() -> None:
    sys.meta_path.insert(0, _OldNames())
