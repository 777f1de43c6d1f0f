"""Plan inference: an order in which to sum variables out, within a limit on the tables it needs."""

from __future__ import annotations

import heapq
import math
from collections import defaultdict
from collections.abc import Sequence

# A variable, then the variables that are still its neighbours when it is summed out.
Clique = list[int]
Scope = Sequence[int]


def cells(scope: Scope, states: Sequence[int]) -> int:
    """The joint states of some variables."""
    return math.prod([states[variable] for variable in scope])


def fits(scope: Scope, states: Sequence[int], limit: int) -> bool:
    """Whether a table over these groups has at most `limit` cells."""
    return len(scope) == 1 or (len(scope) <= limit.bit_length() and cells(scope, states) <= limit)


def eliminate(scopes: Sequence[Scope], states: Sequence[int], limit: int) -> tuple[list[Clique], set[int]]:
    """Always take the variable with the smallest table. Returns the cliques, and the variables left over."""
    linked = {variable: {variable} for variable in range(len(states))}
    for scope in scopes:
        for variable in scope:
            linked[variable].update(scope)

    def cost(variable: int) -> float:
        clique = list(linked[variable]) if len(linked[variable]) <= limit.bit_length() else None
        return cells(clique, states) if clique and fits(clique, states, limit) else math.inf

    costs = {variable: cost(variable) for variable in linked}
    queue = sorted((size, variable) for variable, size in costs.items() if size < math.inf)
    cliques = []
    while queue:
        size, variable = heapq.heappop(queue)
        if variable not in linked or size != costs[variable]:
            continue
        others = linked.pop(variable) - {variable}
        cliques.append([variable, *sorted(others)])
        for other in others:
            linked[other] |= others
            linked[other].remove(variable)
            costs[other] = cost(other)
            if costs[other] < math.inf:
                heapq.heappush(queue, (costs[other], other))
    return cliques, set(linked)


def loosen(
    scopes: Sequence[Scope], strengths: Sequence[float], states: Sequence[int], components: Sequence[int], limit: int
) -> tuple[list[Clique], set[int]]:
    """Set weak factors aside until the rest can be eliminated. Returns the cliques and those factors."""
    loose = {at for at, scope in enumerate(scopes) if not fits(scope, states, limit)}
    while True:
        kept = [at for at, scope in enumerate(scopes) if at not in loose and len(scope) > 1]
        cliques, left = eliminate([scopes[at] for at in kept], states, limit)
        if not left:
            return cliques, loose
        # Prefer the factors that tie left-over variables together, then those that touch one.
        candidates: dict[int, list[list[int]]] = defaultdict(lambda: [[], []])
        for at in kept:
            if touched := len(left.intersection(scopes[at])):
                candidates[components[scopes[at][0]]][touched == 1].append(at)
        stuck = {components[variable] for variable in left}
        for at in kept:
            if (component := components[scopes[at][0]]) in stuck and component not in candidates:
                loose.add(at)
        for tying, touching in candidates.values():
            weakest = sorted(tying or touching, key=lambda at: strengths[at] / len(scopes[at]))
            loose.update(weakest[: len(weakest) // 3 + 1])
