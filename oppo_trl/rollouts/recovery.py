"""What is done for a group with no success: first a restart, and if that fails too, imitation."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from ..credit import CreditRule
from .batch import Metrics, Rollout
from .imitation import Imitation
from .restarts import Prefixes, Restarts
from .rows import Row
from .sampling import RolloutSampler


class SolutionCounts(NamedTuple):
    """Of a batch's groups with no success: those that had a solution, and those whose solution was not imitated."""

    found: int = 0
    too_long: int = 0
    rejected: int = 0


@dataclass
class FailedGroupRecovery:
    """Each method takes all ranks' rollouts and this rank's rows of one batch. Every rank must call it."""

    sampler: RolloutSampler
    restarts: Restarts | None
    imitation: Imitation | None

    def restart(
        self, rollouts: list[Rollout], rows: list[Row], rule: CreditRule | None
    ) -> tuple[list[Rollout], Metrics]:
        if self.restarts is None:
            return rollouts, {}
        trl, size = self.sampler.trl, self.sampler.trl.group_size
        planned = self.restarts.plan(rollouts, rows, size, trl.accelerator.process_index)
        metrics = {"groups": len(planned) * size / len(rollouts)}
        if planned:
            planned = self._divisible(planned, size)
            own = self.sampler.own_share(planned, size)
            prefixes = Prefixes([each.prefix for each in own], self.restarts.whole_limit)
            with trl.metrics_set_aside() as logged:  # so that `reward` stays the reward without help
                again = self.sampler.roll_out([each.row for each in own], rule, prefixes)
            rollouts, merged = self.restarts.merge(rollouts, planned, again, size)
            metrics |= merged | {"reward": logged["reward"][-1]}
        return rollouts, {f"restart/{name}": value for name, value in metrics.items()}

    def imitate(
        self, rollouts: list[Rollout], rows: list[Row], rule: CreditRule | None
    ) -> tuple[list[Rollout], Metrics, SolutionCounts]:
        if self.imitation is None:
            return rollouts, {}, SolutionCounts()
        trl, size = self.sampler.trl, self.sampler.trl.group_size
        found = self.imitation.plan(rollouts, rows, size, trl.accelerator.process_index)
        fitting, graded, metrics = [each for each in found if self.imitation.fits(each)], [], {}
        if fitting:
            own = self.sampler.own_share(self._divisible(fitting, 1), 1)
            with trl.metrics_set_aside() as logged:
                graded = self.sampler.grade([each.row for each in own], [each.ids for each in own], rule)[
                    : len(fitting)
                ]
            metrics["reward"] = logged["reward"][-1]
        accepted = sum(solution.success == 1 for solution in graded)
        counts = SolutionCounts(len(found), len(found) - len(fitting), len(fitting) - accepted)
        metrics["groups"] = accepted * size / len(rollouts)
        if found:
            metrics |= {"too_long": counts.too_long / counts.found, "rejected": counts.rejected / counts.found}
        rollouts = self.imitation.merge(rollouts, fitting, graded, size)
        return rollouts, {f"imitation/{name}": value for name, value in metrics.items()}, counts

    def _divisible(self, planned: list[Any], size: int) -> list[Any]:
        """With some repeated at the end, since every rank must take equally many rows."""
        planned = list(planned)
        while len(planned) * size % self.sampler.trl.accelerator.num_processes:
            planned.append(planned[len(planned) // 2])
        return planned
