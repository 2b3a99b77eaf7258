"""A grid as a graph: its islands, and sparse spectra that scale to the largest public cases."""

import graphlib
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np

from ...nodes.bus.data import BusData
from ...nodes.dispatch.model.lines import BusPair
from ...nodes.monitor.tracking.view import components
from .topology import edges_among

Buses = Mapping[str, BusData]
Sparse = Any  # a scipy sparse matrix; scipy is imported late because it takes a while

_DENSE = 200  # buses up to which a dense eigensolver is the quicker


def islands(buses: Buses) -> list[dict[str, BusData]]:
    """The connected parts, largest first."""
    links: dict[str, list[str]] = {name: [] for name in buses}
    for a, b in edges_among(buses):
        links[a].append(b)
        links[b].append(a)
    order = {name: number for number, name in enumerate(buses)}
    return [{name: buses[name] for name in sorted(group, key=order.__getitem__)} for group in components(links)]


def gives_the_same_order(buses: Buses, edges: Sequence[BusPair]) -> bool:
    """Whether joining these edges one by one gives each bus its neighbours in the order that it has them."""
    joined: dict[str, dict[str, None]] = {name: {} for name in buses}
    for first, second in edges:
        if first in buses and second in buses:
            joined[first][second] = joined[second][first] = None
    return all(list(joined[name]) == [x for x in bus.neighbours if x in buses] for name, bus in buses.items())


def joining_order(buses: Buses) -> list[BusPair]:
    """The edges, in an order for which `gives_the_same_order` holds if there is one."""
    edges = edges_among(buses)
    if gives_the_same_order(buses, edges):
        return edges
    by_ends = {frozenset(edge): edge for edge in edges}
    sorter = graphlib.TopologicalSorter[BusPair](dict.fromkeys(edges, ()))
    for name, bus in buses.items():
        own = [by_ends[ends] for other in bus.neighbours if (ends := frozenset((name, other))) in by_ends]
        for earlier, later in itertools.pairwise(own):
            sorter.add(later, earlier)
    try:
        return list(sorter.static_order())
    except graphlib.CycleError:
        return edges


def cut_buses(buses: Buses) -> list[str]:
    """The buses whose loss would split their island."""
    import networkx

    graph: networkx.Graph[str] = networkx.Graph(edges_among(buses))
    found = set(networkx.articulation_points(graph))
    return [name for name in buses if name in found]


def diagonal(values: np.ndarray) -> Sparse:
    import scipy.sparse

    return cast(Any, scipy.sparse).diags(values, format="csc")


def laplacian(buses: Buses, *, weighted: bool) -> Sparse:
    """In the order of `buses`. A weighted edge has the geometric mean of its ends' gains."""
    import scipy.sparse

    index = {name: number for number, name in enumerate(buses)}
    first, second = np.array([(index[a], index[b]) for a, b in edges_among(buses)], dtype=int).reshape(-1, 2).T
    gains = np.array([(bus.gain or 1.0) if weighted else 1.0 for bus in buses.values()])
    shape = len(buses), len(buses)
    upper = cast(Any, scipy.sparse).csc_matrix((np.sqrt(gains[first] * gains[second]), (first, second)), shape=shape)
    return diagonal((upper + upper.T) @ np.ones(len(buses))) - upper - upper.T


def _eigenvalues(matrix: Sparse, **options: Any) -> np.ndarray:
    if matrix.shape[0] <= _DENSE:
        return np.linalg.eigvalsh(matrix.toarray())
    import scipy.sparse.linalg

    start = np.random.default_rng(0).random(int(matrix.shape[0]))
    return np.sort(cast(Any, scipy.sparse.linalg).eigsh(matrix, v0=start, return_eigenvectors=False, **options))


def largest_eigenvalue(matrix: Sparse) -> float:
    return float(_eigenvalues(matrix, k=1, which="LA", tol=1e-4)[-1]) if matrix.count_nonzero() else 0.0


def connectivity(island: Buses) -> float:
    """The second eigenvalue of the normalised Laplacian of a connected grid of two or more buses."""
    matrix = laplacian(island, weighted=False)
    scale = diagonal(1 / np.sqrt(matrix.diagonal()))
    return max(float(_eigenvalues((scale @ matrix @ scale).tocsc(), k=2, sigma=-1e-9, tol=1e-6)[1]), 1e-12)
