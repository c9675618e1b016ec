"""Lightning's DDP for the processes that torchrun, srun or metercast itself has started."""

import os
from dataclasses import dataclass

from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from lightning.pytorch.strategies import DDPStrategy


@dataclass(frozen=True)
class Cluster:
    environment: ClusterEnvironment
    nodes: int
    devices: int
    """Per node."""


class UnwrappedDDP(DDPStrategy):
    """The model averages its own gradients where that is right: see `lightning_modules.division`."""

    def configure_ddp(self) -> None:
        pass


def cluster() -> Cluster | None:
    """None unless this process is one of several."""
    if (processes := int(os.environ.get("WORLD_SIZE", 1))) > 1 and "LOCAL_WORLD_SIZE" in os.environ:
        devices = int(os.environ["LOCAL_WORLD_SIZE"])
        return Cluster(TorchElasticEnvironment(), processes // devices, devices)
    if (processes := int(os.environ.get("SLURM_STEP_NUM_TASKS", 1))) > 1:
        nodes = int(os.environ["SLURM_STEP_NUM_NODES"])
        return Cluster(SLURMEnvironment(auto_requeue=False), nodes, processes // nodes)
    return None
