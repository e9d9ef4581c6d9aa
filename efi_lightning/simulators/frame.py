"""Whitened coordinates, in which the simulated θ have mean 0 and covariance I."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from efi_lightning.simulators.layers import covariance_root


@dataclass(frozen=True)
class Frame:
    """A coordinate is `centre + sd × standard`, and `standard` is `root` times the whitened one."""

    centre: np.ndarray
    sd: np.ndarray
    root: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray) -> "Frame":
        centre, sd = points.mean(0), points.std(0)
        return cls(centre, sd, covariance_root(torch.tensor((points - centre) / sd)).numpy())

    def standard(self, points: np.ndarray) -> Tensor:
        return torch.tensor((points - self.centre) / self.sd).float()

    def whitened(self, points: np.ndarray) -> Tensor:
        return torch.tensor(np.linalg.solve(self.root, ((points - self.centre) / self.sd).T).T.copy()).float()

    def unwhitened(self, whitened: Tensor) -> Tensor:
        """As standard coordinates."""
        return whitened @ torch.tensor(self.root.T).float()
