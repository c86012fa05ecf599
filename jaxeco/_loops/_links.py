"""A web as plain data, and the arrows in which users write its links."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._errors import InputError, unknown_name

MOST_NODES = 1000
UNKNOWN = 0
"""The sign of a link that may be positive or negative."""
EVEN_ODDS = 0.5
"""The probability of an uncertain link, unless the user gives one."""

_WORDS = {
    1: ("+", "p", "pos", "positive"),
    -1: ("-", "−", "–", "n", "neg", "negative"),
    UNKNOWN: ("?", "u", "unknown", "±", "+/-"),
    None: ("", "0", "z", "zero"),
}
SIGN_WORDS = {word: sign for sign, words in _WORDS.items() for word in words}
"""How tables spell a sign. None is no link."""
SYMBOLS = {1: "+", -1: "-", UNKNOWN: "?"}

_ARROW = re.compile(r"(<>|<|\*)(-+)(<>|>|\*)?|(?<!-)(-+)(<>|>|\*)")
_ENDS = {"<": 1, ">": 1, "*": -1, "<>": UNKNOWN}
_STRAY_BEFORE = re.compile(r"(\s[oOx]|[-+|=~.])$")
_STRAY_AFTER = re.compile(r"[oOx]\s|[-+|=~.]")


@dataclass(frozen=True)
class Link:
    """The direct effect of one node on another, or on itself."""

    source: str
    target: str
    sign: int
    probability: float = 1.0
    """That it exists."""
    group: int = 0
    """The number that a drawing gives to a set of uncertain links."""
    paired: bool = False
    """Whether it exists exactly when the reverse link does."""


@dataclass(frozen=True)
class Digraph:
    """Nodes and links. In every matrix, ``[i, j]`` is the effect of j on i."""

    names: tuple[str, ...]
    links: tuple[Link, ...]

    @classmethod
    def of(cls, names: Iterable[object], links: Iterable[Link], where: str = "Web") -> "Digraph":
        """Check `names` and `links`. Nodes that only the links name come last."""
        links = list(links)
        listed = [check_name(name, where) for name in names]
        if repeated := [name for name, count in Counter(listed).items() if count > 1]:
            raise InputError(f"{where}: two nodes are named {repeated[0]!r}. Rename one.")
        ends = [check_name(name, where) for link in links for name in (link.source, link.target)]
        order = {name: i for i, name in enumerate(dict.fromkeys(listed + ends))}
        check_size(len(order), where)
        by_place: dict[tuple[int, int], Link] = {}
        for link, source, target in zip(links, ends[::2], ends[1::2], strict=True):
            new = Link(source, target, link.sign, link.probability, link.group, link.paired)
            if by_place.setdefault((order[target], order[source]), new) != new:
                raise InputError(
                    f"{where}: the effect of {source!r} on {target!r} is given twice, in different "
                    "ways. Keep one, or give it an unknown sign."
                )
        for (i, j), link in by_place.items():
            other = by_place.get((j, i))
            matched = other and other.paired and other.probability == link.probability
            if link.paired and not matched:
                by_place[i, j] = Link(
                    link.source, link.target, link.sign, link.probability, link.group
                )
        return cls(tuple(order), tuple(by_place[place] for place in sorted(by_place)))

    def __len__(self) -> int:
        return len(self.names)

    def index(self, name: object, what: str) -> int:
        """The position of a node that a user names."""
        if str(name) not in self.names:
            raise unknown_name("node", name, self.names, what)
        return self.names.index(str(name))

    def matrix(self, values: Sequence[Any], dtype: Any) -> np.ndarray:
        """A read-only matrix of one value a link, and zeros elsewhere."""
        order = {name: i for i, name in enumerate(self.names)}
        matrix = np.zeros((len(self), len(self)), dtype)
        for link, value in zip(self.links, values, strict=True):
            matrix[order[link.target], order[link.source]] = value
        matrix.flags.writeable = False
        return matrix

    @cached_property
    def signs(self) -> np.ndarray:
        """+1 and -1, with 0 for no link and for a link of unknown sign."""
        return self.matrix([link.sign for link in self.links], np.int64)

    @cached_property
    def probability(self) -> np.ndarray:
        return self.matrix([link.probability for link in self.links], float)

    @property
    def present(self) -> np.ndarray:
        return self.probability > 0

    @property
    def certain(self) -> np.ndarray:
        return self.probability == 1

    @property
    def unknown(self) -> np.ndarray:
        return self.present & (self.signs == 0)

    def places(self, given: Any, what: str) -> list[tuple[int, int]]:
        """The matrix positions of links given as an arrow or as (source, target)."""
        if isinstance(given, str):
            pairs = [(link.source, link.target) for link in parse_arrow(given, what)]
        elif isinstance(given, tuple) and len(given) == 2:
            pairs = [given]
        else:
            raise InputError(f"{what}: name a link as 'A -> B' or ('A', 'B'), not {given!r:.60}.")
        places = [(self.index(target, what), self.index(source, what)) for source, target in pairs]
        for (source, target), place in zip(pairs, places, strict=True):
            if not self.present[place]:
                raise InputError(
                    f"{what}: the web has no link from {source!r} to {target!r}. See web.links()."
                )
        return places


def check_size(size: int, where: str) -> None:
    """Refuse a web with no nodes or too many."""
    if not 1 <= size <= MOST_NODES:
        raise InputError(f"{where} has {size:,} nodes. A web needs from 1 to {MOST_NODES:,}.")


def check_name(name: object, where: str) -> str:
    """A node's name as text on one line."""
    text = " ".join(unicodedata.normalize("NFC", str(name)).split())
    if not text or re.search(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", text):
        raise InputError(f"{where}: {name!r:.60} cannot name a node. Use printable text.")
    return text


def check_probability(value: Any, what: str) -> float:
    """The probability of a link."""
    if not isinstance(value, int | float | np.number) or not 0 < value <= 1:
        raise InputError(f"{what}: a probability must be above 0 and at most 1, not {value!r:.40}.")
    return float(value)


def line_links(
    start: str,
    end: str,
    on_start: int | None,
    on_end: int | None,
    group: int = 0,
    probability: float | None = None,
) -> list[Link]:
    """The links of a line that has a sign at one end or at both. Group 0 is certain."""
    chance = (EVEN_ODDS if group else 1.0) if probability is None else probability
    paired = chance < 1 and start != end and None not in (on_start, on_end)
    group = max(group, 1) if chance < 1 else 0
    ends = ((start, end, on_end), (end, start, on_start))
    return [Link(a, b, sign, chance, group, paired) for a, b, sign in ends if sign is not None]


def has_arrow(text: str) -> bool:
    """Whether `text` holds an arrow in the notation of QPress."""
    return _ARROW.search(text) is not None


def parse_arrow(text: str, where: str, probability: float | None = None) -> list[Link]:
    """The links of a line such as ``V *-> H``, in the notation of QPress."""
    arrow = _ARROW.search(text) if isinstance(text, str) else None
    before, after = (text[: arrow.start()], text[arrow.end() :]) if arrow else ("", "")
    if (
        not (arrow and before.strip() and after.strip())
        or re.search(r"[<>*,;]", before + after)
        or _STRAY_BEFORE.search(before)
        or _STRAY_AFTER.match(after)
    ):
        raise InputError(
            f"{where}: {text!r:.80} is not two names joined by a known arrow. Write one link, as "
            "in 'A -> B' (positive), 'A -* B' (negative), 'A -<> B' (unknown sign) or 'A *-> B' "
            "(both ways); more dashes make it uncertain."
        )
    tail, dashes, head = arrow[1], arrow[2] or arrow[4], arrow[3] or arrow[5]
    start, end = (check_name(name, where) for name in (before, after))
    return line_links(start, end, _ENDS.get(tail), _ENDS.get(head), len(dashes) - 1, probability)
