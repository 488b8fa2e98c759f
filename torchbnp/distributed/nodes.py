"""Sums that cross the network once for each machine, by way of node leaders (Dinari et al. 2019)."""

import os
import socket

from torch import Tensor

from torchbnp.distributed.group import Group


class Nodes:
    """The ranks of a group, by machine. A node is a host, or one torchrun agent if a host has several."""

    def __init__(self, group: Group):
        self._group = group
        names = group.gather_json([socket.gethostname(), os.environ.get("GROUP_RANK")])
        leaders = [names.index(name) for name in names]
        # A tree of two levels: ranks report to their leader, and leaders to rank 0.
        parents = [0 if leader == rank else leader for rank, leader in enumerate(leaders)]
        self._parent = parents[group.rank]
        self._children = [rank for rank, parent in enumerate(parents) if rank and parent == group.rank]
        self._one_node = not any(leaders)

    def total(self, tensor: Tensor) -> Tensor:
        """The sum over all ranks, on every rank."""
        group = self._group
        if self._one_node:
            return group.reduce(tensor)
        for child in self._children:
            tensor = tensor + group.receive(child)[1]["sum"]
        if group.rank:
            group.send({"sum": tensor}, self._parent)
            tensor = group.receive(self._parent)[1]["sum"]
        for child in self._children:
            group.send({"sum": tensor}, child)
        return tensor
