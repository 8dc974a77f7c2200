"""Running a design's scenarios from equilibrium, and keeping each as it finishes."""

import warnings
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from contextlib import nullcontext
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np

from statclosure.checks import as_positive, require_memory
from statclosure.data.grids import Grid
from statclosure.data.runs.ensembles import Ensemble, Output, Scenario, members_to_keep
from statclosure.data.runs.histories import Design
from statclosure.data.runs.jobs import Job, Store, finished
from statclosure.data.runs.spin_up import chain, longest_gap
from statclosure.data.runs.workshop import Histories, Seed, States, Workshop, saying
from statclosure.errors import DivergenceError, InputError, StatclosureError
from statclosure.files import PathLike, cache_folder
from statclosure.progress import Bar
from statclosure.systems.fingerprint import fingerprint
from statclosure.workers import thread_pool

_GENERATION = 1  # Raise this when the same settings come to give other runs.
_SNAPSHOTS_IN_A_CHAIN, _MOST_START_VALUES, _MOST_HALVINGS = 48, 2**24, 3
_WITNESSES = 2  # members


def simulate_scenarios(
    workshop: Workshop,
    design: Design,
    spin_up: float | None,
    executor: Executor | None,
    cache: PathLike | None,
    progress: bool,
) -> tuple[dict[str, Scenario], dict[str, Output]]:
    spin_up = None if spin_up is None else as_positive(spin_up, "spin_up")
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(f"executor must be one such as ProcessPoolExecutor(4), not {executor!r}.")
    at_once = [workshop.scenarios_at_once(each) for each in sorted(set(design.members))]
    key = fingerprint(
        _GENERATION, workshop.identity(), list(workshop.controls), vars(design), spin_up, at_once
    )
    store = Store(cache_folder(cache) / f"runs-{key}")
    with (
        thread_pool()
        if executor is None and workshop.is_thread_safe
        else nullcontext(executor) as pool
    ):
        simulation = _Simulation(workshop, design, store, pool, progress)
        try:
            return simulation.run(spin_up)
        except StatclosureError as error:
            if done := simulation.count_finished():
                error.args = (
                    f"{error} The {done} finished scenario(s) are kept in {store.folder}.",
                )
            raise


class _Simulation:
    def __init__(
        self, workshop: Workshop, design: Design, store: Store, pool: Executor | None, show: bool
    ) -> None:
        self.workshop, self.design, self.store, self.pool, self.show = (
            workshop,
            design,
            store,
            pool,
            show,
        )
        self.groups = {f"scenarios-{x[0]}": x for x in self._groups()}
        self.results = {name: x for name in store.names() if (x := store.read(name))}

    def run(self, spin_up: float | None) -> tuple[dict[str, Scenario], dict[str, Output]]:
        workshop, design = self.workshop, self.design
        if not self._is_repeatable():
            self.store.remove()
            self.results.clear()
        with saying("At the start,"):
            example = workshop.start(_WITNESSES, (design.seed,))
            outputs = {name: _as_output(x) for name, x in workshop.templates(example).items()}
        cells = {name: len(each.grid.area) for name, each in outputs.items()}
        rows, count = design.histories[..., 0].size, len(design.names)
        require_memory(64 * rows * sum(cells.values()), f"The statistics of {count:,} scenarios")
        require_memory(256 * max(design.members) * example.shape[1], "An ensemble of this size")
        if self.count_finished() < count:
            starts = self._starts(example.shape[1], spin_up)
            self._finish(dict(self._scenario_jobs(starts, cells)), "Scenarios")
            if self.pool and not self._is_repeatable():
                warnings.warn(
                    "The workers' results differ from what the simulator gives here. Threads must "
                    "not share a model that changes as it runs, so use processes for one; other "
                    "machines need the same code, and may round differently.",
                    stacklevel=4,
                )
        self.store.remove("starts")
        found = [each for name in self.groups for each in self.results[name]["scenarios"]]
        ensembles = ({name: Ensemble(*x) for name, x in each.items()} for each in found)
        parts = zip(design.names, design.histories, ensembles, strict=True)
        return {name: Scenario(design.time, x, y) for name, x, y in parts}, outputs

    def count_finished(self) -> int:
        return sum(len(group) for name, group in self.groups.items() if name in self.results)

    def _is_repeatable(self) -> bool:
        with saying("In a check of the kept runs,"):
            witnesses = (each["witness"] for each in self.results.values())
            return all(self.workshop.behaviour(*x[:2]) == x[2] for x in witnesses)

    def _groups(self) -> Iterator[list[int]]:
        """The scenarios that run at once."""
        for members, alike in groupby(
            range(len(self.design.names)), self.design.members.__getitem__
        ):
            indices, size = list(alike), self.workshop.scenarios_at_once(members)
            yield from (indices[first : first + size] for first in range(0, len(indices), size))

    def _starts(self, size: int, spin_up: float | None) -> States:
        """A start for each run, if there is room for so many, in random order."""
        workshop, design, steps = self.workshop, self.design, len(self.design.time) - 1
        needs = [len(x) * design.members[x[0]] for x in self.groups.values()]
        count = max(*needs, min(sum(needs), _MOST_START_VALUES // size))
        snapshots = -(-count // (width := needs[0]))
        parts = np.array_split(np.arange(snapshots), -(-snapshots // _SNAPSHOTS_IN_A_CHAIN))

        def jobs(waits: Any) -> list[tuple[str, Job]]:
            make = partial(_chain, workshop, width, steps, waits)
            return [
                (f"starts-{i}", partial(make, len(x), (design.seed, 2, i)))
                for i, x in enumerate(parts)
            ]

        if spin_up is None:  # The first chain finds how long the others must wait.
            self._finish(dict(jobs(None)[:1]), "Finding the equilibrium")
            waits, drifts = (self.results["starts-0"][key] for key in ("waits", "drifts"))
            if drifts:
                warnings.warn(
                    f"{' and '.join(drifts)} still drifted after a spin-up of "
                    f"{waits[0] * workshop.interval:g}, so the scenarios may not begin at "
                    "equilibrium. Give a longer spin_up, or a better start.",
                    stacklevel=5,
                )
        else:
            waits = int(np.ceil(spin_up / workshop.interval - 1e-6)), longest_gap(steps)
        self._finish(dict(jobs(waits)), "Spin-up")
        states = np.concatenate([self.results.pop(name)["states"] for name, _ in jobs(waits)])
        return np.random.default_rng([design.seed, 3]).permutation(states)

    def _scenario_jobs(self, starts: States, cells: dict[str, int]) -> Iterator[tuple[str, Job]]:
        design, used = self.design, 0
        for name, group in self.groups.items():
            needed = len(group) * design.members[group[0]]
            first, used = used % (len(starts) - needed + 1), used + needed
            is_test = group[0] >= design.training
            sharing = len(design.names) - design.training if is_test else design.training
            kept = {k: members_to_keep(sharing, len(design.time), x) for k, x in cells.items()}
            names = " to ".join(dict.fromkeys(design.names[x] for x in (group[0], group[-1])))
            given = starts[first : first + needed], design.histories[group], kept
            yield name, partial(_run, self.workshop, names, *given, (design.seed, 4, group[0]))

    def _finish(self, jobs: Mapping[str, Job], title: str) -> None:
        if not (left := {name: job for name, job in jobs.items() if name not in self.results}):
            return
        runs = {x: sum(self.design.members[i] for i in self.groups.get(x, [0])) for x in jobs}
        done = sum(runs[name] for name in jobs.keys() - left.keys())
        with Bar(title, sum(runs.values()), show=self.show) as bar:
            for name, result in finished(left, self.pool):
                self.store.write(name, result)
                self.results[name] = result
                bar.update(done := done + runs[name])


def _chain(
    workshop: Workshop, width: int, steps: int, waits: Any, snapshots: int, seed: Seed
) -> dict[str, Any]:
    result = _refined(workshop, lambda x: chain(x, width, snapshots, steps, waits, seed))
    rest = np.array(list(workshop.controls.values()))
    with saying("In the spin-up,"):
        return result | {"witness": _witness(workshop, result["states"], rest)}


def _run(
    workshop: Workshop,
    names: str,
    starts: States,
    histories: Histories,
    kept: dict[str, int],
    seed: Seed,
) -> dict[str, Any]:
    def stretches(workshop: Workshop) -> list[dict[str, tuple[np.ndarray, ...]]]:
        run = workshop.run(starts, histories, seed)
        return [{name: _reduced(x, kept[name]) for name, x in each.items()} for each in run]

    means = (histories[0, :-1] + histories[0, 1:]) / 2
    farthest = abs(means - list(workshop.controls.values())).sum(axis=1).argmax()
    with saying(f"In scenario {names},"):
        parts = _refined(workshop, stretches)
        with saying(f"at time {(farthest + 1) * workshop.interval:.6g},"):
            witness = _witness(workshop, starts, means[farthest])
    count = np.full(histories.shape[1], len(starts) / len(histories))
    joined = {
        k: [np.concatenate(x, axis=-2) for x in zip(*(each[k] for each in parts), strict=True)]
        for k in kept
    }
    scenarios = [
        {k: (count, *(x[i] for x in joined[k])) for k in kept} for i in range(len(histories))
    ]
    return {"scenarios": scenarios, "witness": witness}


def _reduced(values: np.ndarray, kept: int) -> tuple[np.ndarray, ...]:
    """The mean and the variance over the second axis, and some members less that mean."""
    mean = values.mean(axis=1, dtype=float)
    anomalies = values - mean[:, None].astype(values.dtype)
    squares = np.einsum("smtc,smtc->stc", anomalies, anomalies, dtype=float)
    return mean, squares / max(1, values.shape[1] - 1), anomalies[:, :kept].astype(np.float32)


def _refined(workshop: Workshop, work: Any) -> Any:
    for _ in range(_MOST_HALVINGS):
        try:
            return work(workshop)
        except DivergenceError:
            if (finer := workshop.finer()) is None:
                raise
            workshop = finer
    return work(workshop)


def _witness(workshop: Workshop, states: States, controls: np.ndarray) -> tuple[Any, ...]:
    """One step, which the code must repeat exactly for the job's result to be used again."""
    return states[:_WITNESSES], controls, workshop.behaviour(states[:_WITNESSES], controls)


def _as_output(template: Any) -> Output:
    notes = {k: str(x) for k, x in template.attrs.items() if k in ("units", "long_name")}
    return Output(Grid.of(template.expand_dims("time")), notes)
