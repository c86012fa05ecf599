"""Taylor coefficients of a graph's solution, by one recurrence for each operation."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax

from ._expression import OPERATIONS, Graph, Node, in_order

Series = list[Any]
"""Coefficients from order 0 up. None stands for one that is known to be zero."""


def _times(a: Any, b: Any) -> Any:
    return None if a is None or b is None else lax.mul(a, b)


def _scaled(number: float, a: Any) -> Any:
    return a if a is None or number == 1 else lax.mul(a.dtype.type(number), a)


def _total(terms: Iterable[Any]) -> Any:
    present = [term for term in terms if term is not None]
    return functools.reduce(lax.add, present) if present else None


def _minus(a: Any, b: Any) -> Any:
    return a if b is None else lax.neg(b) if a is None else lax.sub(a, b)


def _product(a: Series, b: Series, k: int, first: int = 0) -> Any:
    """Coefficient k of a·b, leaving out the terms of `a` below `first`."""
    if a is b and first == 0:
        pairs = _total(_times(a[j], a[k - j]) for j in range((k + 1) // 2))
        return _total([_scaled(2, pairs), None if k % 2 else _times(a[k // 2], a[k // 2])])
    return _total(_times(a[j], b[k - j]) for j in range(first, k + 1))


class _Recurrence:
    """Extends the series of one operation by a coefficient at a time."""

    def __init__(self, node: Node, args: list[Series]) -> None:
        self.op, self.args = node.op, args
        a0 = args[0][0]
        value = OPERATIONS[node.op](*(arg[0] for arg in args))
        self.series: Series = [value]
        self._weighted: Series = [None]  # k times coefficient k, of the argument or the result
        self._slope: Series = []  # the function's derivative along the argument
        self._reciprocal = None
        match node.op:
            case "div":
                self._reciprocal = 1 / args[1][0]
                self.series = [_times(a0, self._reciprocal)]
            case "log" | "pow" | "sqrt":
                self._reciprocal = 1 / a0
            case "log1p":
                self._reciprocal = 1 / (1 + a0)
            case "exp":
                self._slope = self.series
            case "expm1":
                self._slope = [value + 1]
            case "sin":
                self._slope = [lax.cos(a0)]
            case "cos":
                self._slope = [-lax.sin(a0)]
            case "tanh":
                self._slope = [1 - value * value]
            case "logistic":
                self._slope = [value * (1 - value)]

    def extend(self, k: int) -> None:
        a, b, c = self.args[0], self.args[-1], self.series
        match self.op:
            case "add":
                c.append(_total([a[k], b[k]]))
            case "sub":
                c.append(_minus(a[k], b[k]))
            case "neg":
                c.append(_minus(None, a[k]))
            case "mul":
                c.append(_product(a, b, k))
            case "div":
                c.append(_times(_minus(a[k], _product(b, c, k, first=1)), self._reciprocal))
            case "log" | "log1p":  # a c' = a'
                known = _total(_times(self._weighted[j], a[k - j]) for j in range(1, k))
                self._weighted.append(_times(_minus(_scaled(k, a[k]), known), self._reciprocal))
                c.append(_scaled(1 / k, self._weighted[k]))
            case "pow" | "sqrt":  # a c' = p a' c
                self._weighted.append(_scaled(k, a[k]))
                exponent = b[0] if self.op == "pow" else c[0].dtype.type(0.5)
                rise = _times(exponent + 1, _scaled(1 / k, _product(self._weighted, c, k, first=1)))
                c.append(_times(_minus(rise, _product(a, c, k, first=1)), self._reciprocal))
            case _:  # c' = slope a'
                self._weighted.append(_scaled(k, a[k]))
                c.append(_scaled(1 / k, _product(self._weighted, self._slope, k, first=1)))
                self._extend_slope(k)

    def _extend_slope(self, k: int) -> None:
        c = self.series
        match self.op:
            case "expm1":
                self._slope.append(c[k])
            case "sin" | "cos":
                self._slope.append(_scaled(-1 / k, _product(self._weighted, c, k, first=1)))
            case "tanh":
                self._slope.append(_minus(None, _product(c, c, k)))
            case "logistic":
                self._slope.append(_minus(c[k], _product(c, c, k)))


def solution_series(
    graph: Graph,
    logarithmic: Sequence[bool],
    t: Any,
    h: Any,
    densities: Sequence[Any],
    floor: float,
    order: int,
) -> list[Series]:
    """Coefficients 1 to `order`, in (time - t) / h, of each log density or inflow variable."""
    zeros: Series = [None] * order
    series: dict[Node, Series] = {graph.time: [t, h, *zeros]}
    for node, density, log in zip(graph.densities, densities, logarithmic, strict=True):
        series[node] = [density + floor if log else density]

    def of(node: Node) -> Series:
        return [jnp.asarray(node.value, h.dtype), *zeros] if node.is_constant else series[node]

    recurrences = []
    for node in in_order(graph.rates):
        recurrences.append(_Recurrence(node, list(map(of, node.args))))
        series[node] = recurrences[-1].series
    rates = list(map(of, graph.rates))
    coefficients: list[Series] = [[] for _ in rates]
    for k in range(order):
        if k:
            for recurrence in recurrences:
                recurrence.extend(k)
        step = _scaled(1 / (k + 1), h)
        for i, (node, log) in enumerate(zip(graph.densities, logarithmic, strict=True)):
            coefficients[i].append(_times(step, rates[i][k]))
            if not log:
                series[node].append(coefficients[i][k])
            elif k + 1 < order:  # x' = x times the rate, for x without its floor
                x = [densities[i], *series[node][1:]]
                series[node].append(_times(step, _product(rates[i], x, k)))
    return [[jnp.zeros_like(h) if c is None else c for c in row] for row in coefficients]
