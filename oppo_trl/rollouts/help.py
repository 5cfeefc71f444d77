"""What is done for a group with no success: first a restart, and if that fails too, imitation."""

from dataclasses import dataclass
from typing import Any

from .batch import Rollout
from .imitation import Imitation
from .restarts import Restarts
from .rows import Row
from .sampling import Sampler


@dataclass
class Help:
    """Each method takes all ranks' rollouts and this rank's rows of one batch. Every rank must call it."""

    sampler: Sampler
    monitor: Any
    accelerator: Any

    def restart(self, restarts: Restarts, rollouts: list[Rollout], rows: list[Row], size: int) -> list[Rollout]:
        planned = restarts.plan(rollouts, rows, size, self.accelerator.process_index)
        self.monitor.log({"groups": len(planned) * size / len(rollouts)}, "restart")
        if not planned:
            return rollouts
        planned = self._evened(planned, size)
        own = self.sampler.own_share(planned, size)
        with self.monitor.apart("restart"):
            again = self.sampler.roll_out([each.row for each in own], size, [each.prefix for each in own])
        rollouts, metrics = restarts.merge(rollouts, planned, again, size)
        self.monitor.log(metrics, "restart")
        return rollouts

    def imitate(self, imitation: Imitation, rollouts: list[Rollout], rows: list[Row], size: int) -> list[Rollout]:
        found = imitation.plan(rollouts, rows, size, self.accelerator.process_index)
        lessons, graded = [lesson for lesson in found if imitation.fits(lesson)], []
        if lessons:
            own = self.sampler.own_share(self._evened(lessons, 1), 1)
            with self.monitor.apart("imitation"):
                graded = self.sampler.grade([each.row for each in own], [each.ids for each in own])[: len(lessons)]
        accepted = sum(solution.success == 1 for solution in graded)
        self.monitor.saw_solutions(len(rollouts) // size, len(found), len(lessons), accepted)
        return imitation.merge(rollouts, lessons, graded, size)

    def _evened(self, planned: list[Any], size: int) -> list[Any]:
        """With some repeated at the end, since every rank must take equally many rows."""
        planned = list(planned)
        while len(planned) * size % self.accelerator.num_processes:
            planned.append(planned[len(planned) // 2])
        return planned
