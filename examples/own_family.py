"""A family of your own: a small network that forecasts a series one step ahead."""

import numpy as np
import torch
import xarray as xr
from matplotlib.figure import Figure
from torch.utils.data import DataLoader

import statclosure


class LogisticMap(statclosure.ClosureData):
    def __init__(self, growth: float = 3.9) -> None:
        super().__init__()
        self.save_hyperparameters()
        series = [0.3]
        for _ in range(900):
            series.append(growth * series[-1] * (1 - series[-1]))
        self.parts = dict(
            zip(("training", "validation", "test"), np.reshape(series[1:], (3, -1)), strict=True)
        )

    def split(self, name: str) -> xr.Dataset:
        return xr.Dataset({"x": ("time", self.parts[name])})

    def train_dataloader(self, name: str = "training") -> DataLoader:
        pairs = torch.tensor(self.parts[name], dtype=torch.float32).unfold(0, 2, 1)
        return DataLoader(torch.utils.data.TensorDataset(pairs), batch_size=32)

    def val_dataloader(self) -> DataLoader:
        return self.train_dataloader("validation")


class NextStep(statclosure.Closure):
    family = "next_step"  # the name in its checkpoints

    def __init__(self, hidden: int = 16) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.first, self.last = torch.nn.Linear(1, hidden), torch.nn.Linear(hidden, 1)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.last(self.first(4 * x[..., None] - 2).tanh())[..., 0]

    def training_step(self, batch: list[torch.Tensor], _: int) -> torch.Tensor:
        loss = (self(batch[0][:, 0]) - batch[0][:, 1]).square().mean()
        self.log("training_loss" if self.trainer.training else "validation_loss", loss)
        return loss

    validation_step = training_step

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), 0.01)

    def evaluate(
        self, reference: xr.Dataset, options: statclosure.EvaluationOptions
    ) -> statclosure.Report:
        x = reference["x"].values
        following = self(torch.tensor(x[:-1]).to(self.dtype)).detach().numpy()
        rmse, figure = float(np.sqrt(np.mean((following - x[1:]) ** 2))), Figure()
        figure.subplots().plot(x[:-1], x[1:], "k.", x[:-1], following, "r.")
        picture = statclosure.Picture("The map", "The truth in black, the model in red.", figure)
        return statclosure.Report(
            {"rmse": rmse}, headlines={"RMSE": f"{rmse:.3f}"}, sections=[picture]
        )

    def prediction(self, start: float = 0.5, lead: int = 12) -> xr.Dataset:
        path = [torch.tensor(start)]
        for _ in range(lead):
            path.append(self(path[-1]).detach())
        return xr.Dataset({"x": ("time", torch.stack(path).numpy())})
