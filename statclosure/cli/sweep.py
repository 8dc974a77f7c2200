"""`statclosure train -m`: one job for each combination, through Hydra's sweeper and launcher."""

import json
import os
from pathlib import Path

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf

from statclosure.cli import config, train
from statclosure.cli.outputs import first_free, require_no_results
from statclosure.errors import InputError, StatclosureError


def run(settings: DictConfig, overrides: list[str]) -> None:
    if int(os.environ.get("WORLD_SIZE", 1)) > 1:
        raise InputError("Run a sweep without torchrun: use trainer.devices, or a Hydra launcher.")
    # Hydra records its own options apart. They may change when a sweep is continued.
    task = [word for word in overrides if not word.lstrip("+~").startswith(("hydra/", "hydra."))]

    def is_taken(folder: Path) -> bool:
        return folder.exists() and _overrides_of(folder) != task

    root = settings.out or first_free(Path("runs", f"{settings.name}-sweep"), is_taken)
    root = Path(root).expanduser()
    require_no_results(root)
    place = f"hydra.sweep.dir={config.quoted(str(root))}"
    with hydra.initialize_config_module(config.PACKAGE, version_base="1.3"):
        engine = GlobalHydra.instance().hydra
        assert engine is not None
        try:
            engine.multirun("train", _job, [*overrides, place])
        except HydraException as error:
            raise InputError(str(error).splitlines()[0]) from error
        except RuntimeError as error:
            if "srun" not in str(error):
                raise
            raise InputError(
                "Slurm is not on this machine: its command srun was not found."
            ) from error
        except StatclosureError as error:  # Hydra runs every job, then raises the first failure.
            failed = sorted(each.parent.name for each in root.glob(f"*/{train.FAILURE_FILE}"))
            if len(failed) < 2:
                raise
            raise type(error)(
                f"{error} Jobs {', '.join(failed)} all failed: see {train.FAILURE_FILE} in each."
            ) from error


def _job(settings: DictConfig) -> float:
    """Train in the job's own folder, and return the loss for sweepers that optimise."""
    place = HydraConfig.get()
    folder = Path(place.runtime.output_dir)
    if train.is_finished(folder) and train.holds_run_of(folder, settings):
        print(f"{folder} is already finished.")
    else:
        settings.out = str(folder)
        if "group" in settings.logger:
            settings.logger.group = settings.logger.group or folder.parent.name
        try:
            with train.job(settings, folder) as tracker:
                train.train(*train.prepare(settings), settings, folder, tracker)
        except StatclosureError as error:
            raise type(error)(f"Job {place.job.num} failed: {error}") from error
    loss = json.loads((folder / "metrics.json").read_text())["validation_loss"]
    return float("inf") if loss is None else loss


def _overrides_of(root: Path) -> list[str] | None:
    """The words that started the sweep in a folder."""
    record = root / "multirun.yaml"
    return (
        OmegaConf.select(OmegaConf.load(record), "hydra.overrides.task")
        if record.exists()
        else None
    )
