"""The processes that torchrun, srun or metercast itself has started together, if this is one of them."""

import os
from dataclasses import dataclass

import torch
from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from lightning.pytorch.utilities import rank_zero_only

from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import Message

RANK_VARIABLES = ("WORLD_SIZE", "RANK", "LOCAL_RANK", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID")


@dataclass(frozen=True)
class Cluster:
    environment: ClusterEnvironment
    nodes: int
    devices_per_node: int


class SlurmStep(SLURMEnvironment):
    """The tasks of one `srun`. Lightning's class counts all allotted ones, and demands --ntasks-per-node."""

    def __init__(self) -> None:
        self.auto_requeue, self.requeue_signal = False, None

    @property
    def main_address(self) -> str:
        nodes = os.environ.get("SLURM_STEP_NODELIST")
        if nodes and "MASTER_ADDR" not in os.environ:
            os.environ["MASTER_ADDR"] = self.resolve_root_node_address(nodes)
        return super().main_address

    def world_size(self) -> int:
        return int(os.environ["SLURM_STEP_NUM_TASKS"])

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        if num_devices * num_nodes != self.world_size():
            raise InputError(
                f"srun started {self.world_size()} tasks, not {num_devices} on each of {num_nodes} nodes. "
                + Message("Give each node as many, and leave out {trainer.devices} and {trainer.num_nodes}.")
            )


def current_cluster() -> Cluster | None:
    """Return this process's cluster, or None if it is alone, even where SLURM allotted further tasks."""
    if (processes := int(os.environ.get("WORLD_SIZE", 1))) > 1 and "LOCAL_WORLD_SIZE" in os.environ:
        devices = int(os.environ["LOCAL_WORLD_SIZE"])
        return Cluster(TorchElasticEnvironment(), processes // devices, devices)
    if (processes := int(os.environ.get("SLURM_STEP_NUM_TASKS", 1))) > 1:
        nodes = int(os.environ["SLURM_STEP_NUM_NODES"])
        return Cluster(SlurmStep(), nodes, processes // nodes)
    return None


def leave_cluster() -> int:
    """Let this process work by itself, on a GPU of its own if there are any, and return its former rank."""
    if not (cluster := current_cluster()):
        return 0
    rank, local_rank = cluster.environment.global_rank(), cluster.environment.local_rank()
    if gpus := visible_gpus():
        share = gpus[local_rank % len(gpus) :: cluster.devices_per_node]
        os.environ["CUDA_VISIBLE_DEVICES"] = ",".join(share)
    for name in RANK_VARIABLES:
        os.environ.pop(name, None)
    # Lightning has read it on import, and its loggers would write nothing.
    rank_zero_only.rank = 0  # type: ignore[attr-defined]
    return rank


def visible_gpus() -> list[str]:
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    return visible.split(",") if visible else [str(index) for index in range(torch.cuda.device_count())]
