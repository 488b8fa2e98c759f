"""Sums that cross the network once for each machine, by way of node leaders (Dinari et al. 2019)."""

import hashlib
import os
import socket

import torch
from torch import Tensor

from torchbnp.distributed.group import Group


def _leaders(group: Group) -> list[int]:
    """For each rank, the lowest rank on its node."""
    name = f"{socket.gethostname()} {os.environ.get('GROUP_RANK')}"
    digest = hashlib.sha256(name.encode()).digest()
    node_ids = torch.zeros(group.size, dtype=torch.int64)
    node_ids[group.rank] = int.from_bytes(digest[:7])
    nodes = group.reduce(node_ids).tolist()
    leader_of: dict[int, int] = {}
    for rank, node in enumerate(nodes):
        leader_of.setdefault(node, rank)
    return [leader_of[node] for node in nodes]


class Nodes:
    """The ranks of a group, by machine. A node is a host, or one torchrun agent if a host has several."""

    def __init__(self, group: Group):
        self._group = group
        leaders = _leaders(group)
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
            _, message = group.receive(child)
            tensor = tensor + message["sum"]
        if group.rank:
            group.send({"sum": tensor}, self.parent)
            _, message = group.receive(self.parent)
            tensor = message["sum"]
        for child in self.children:
            group.send({"sum": tensor}, child)
        return tensor
