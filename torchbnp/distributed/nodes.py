"""Sums that cross the network once for each machine, by way of node leaders (Dinari et al. 2019)."""

import hashlib
import os
import socket

import torch
from torch import Tensor

from torchbnp.distributed.group import Group


class Nodes:
    """The ranks of a group, by machine. A node is a host, or one torchrun agent if a host has several."""

    def __init__(self, group: Group):
        self._group = group
        name = hashlib.sha256(f"{socket.gethostname()} {os.environ.get('GROUP_RANK')}".encode()).digest()
        names = torch.zeros(group.size, dtype=torch.int64)
        names[group.rank] = int.from_bytes(name[:7])
        firsts: dict[int, int] = {}
        leaders = [firsts.setdefault(node, rank) for rank, node in enumerate(group.reduce(names).tolist())]
        # A tree of two levels: ranks report to their leader, and leaders to rank 0.
        parents = [0 if leader == rank else leader for rank, leader in enumerate(leaders)]
        self.parent = parents[group.rank]
        self.children = [rank for rank, parent in enumerate(parents) if rank and parent == group.rank]
        self._one_node = not any(leaders)

    def total(self, tensor: Tensor) -> Tensor:
        """The sum over all ranks, on every rank."""
        group = self._group
        if self._one_node:
            return group.reduce(tensor)
        for child in self.children:
            tensor = tensor + group.receive(child)[1]["sum"]
        if group.rank:
            group.send({"sum": tensor}, self.parent)
            tensor = group.receive(self.parent)[1]["sum"]
        for child in self.children:
            group.send({"sum": tensor}, child)
        return tensor
