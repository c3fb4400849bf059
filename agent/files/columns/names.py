"""Matching the names in a file with the tags or lab properties that we know."""

from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches

from ...errors import InputError
from ..cells.text import name_key, tidy, without_unit
from ..options import FileOptions, option
from ..report import Report, listed, shown

ROLES = (
    *("time", "date", "tag", "value", "quality"),
    *("sampled_at", "reported_at", "property", "sample_id", "status"),
)


class Names:
    """`noun` is "tag" or "property". With `others`, unknown series keep the file's names."""

    def __init__(
        self, known: Sequence[str], options: FileOptions, noun: str, *, others: bool = False
    ) -> None:
        self.known = known
        self.others = others
        self.noun = noun
        self.roles = {
            ours.lower(): theirs
            for ours, theirs in options.columns.items()
            if ours.lower() in ROLES or (ours.lower(), noun) == ("unit", "property")
        }
        self._exact = {tidy(name): name for name in known}
        self._loose: dict[str, list[str]] = {}
        for name in dict.fromkeys(known):
            self._loose.setdefault(name_key(name), []).append(name)
        self._mapped: dict[str, str] = {}
        for ours, theirs in options.columns.items():
            if target := self._known_as(ours):
                self._mapped[name_key(theirs)] = target
            elif others and ours.lower() not in ROLES:
                self._mapped[name_key(theirs)] = ours
        self._in_use = {name.casefold() for name in (*known, *self._mapped.values())}
        self._spellings: dict[str, str] = {}
        self._misses: dict[str, str] = {}

    def _known_as(self, text: str) -> str | None:
        loose = self._loose.get(name_key(text), [])
        return self._exact.get(tidy(text)) or (loose[0] if len(loose) == 1 else None)

    def match(self, text: str) -> tuple[str, int] | None:
        """Our name for `text`, and how far-fetched that is: 0 mapped, 1 equal, 2 and 3 alike."""
        if name := self._mapped.get(name_key(text)):
            return name, 0
        if name := self._known_as(text):
            return name, 1 if name.casefold() == tidy(text).casefold() else 2
        bare = without_unit(text)
        if name := self._mapped.get(name_key(bare)):
            return name, 3
        name = self._known_as(bare)
        return (name, 3) if name and name not in self._mapped.values() else None

    def closest(self, texts: Iterable[str]) -> dict[str, int]:
        """For each of our names that these texts match, how close the best of them comes."""
        closest: dict[str, int] = {}
        for name, distance in filter(None, map(self.match, texts)):
            closest[name] = min(distance, closest.get(name, distance))
        return closest

    def is_doubtful(self, text: str) -> bool:
        """Whether `text` matches a name of ours that another series could have more right to."""
        name, distance = self.match(text) or ("", 0)
        return distance == 3 or (distance > 0 and name in self._mapped.values())

    def take(
        self, text: str, origin: str, report: Report, closest: Mapping[str, int] | None = None
    ) -> str | None:
        """Our name for a series in the file. Two different series never get the same name.

        `closest` is of all the file's series: a closer match shuts out others.
        """
        match = self.match(text)
        if match is None or (closest and match[1] > closest.get(match[0], match[1])):
            own = tidy(text)
            if not self.others or not own or own.casefold() in self._in_use:
                return None
            return self._spellings.setdefault(own.casefold(), own)
        name = match[0]
        if match[1] == 3:
            report.note(f"read {shown(text)} as {shown(name)}")
        first = self._spellings.setdefault(f"\0{name}", text)
        if name_key(first) != name_key(text):
            raise InputError(
                f"{origin}: both {shown(first)} and {shown(text)} could be the {self.noun} "
                f"{shown(name)}. Choose one with {option('columns', f'{name}=NAME')}."
            )
        return name

    def role(self, heading: str) -> str | None:
        """The role that the options give to a column."""
        keys = (name_key(heading), name_key(without_unit(heading)))
        return next((role for role, theirs in self.roles.items() if name_key(theirs) in keys), None)

    def is_mapped_with_point(self, text: str) -> bool:
        """Whether the options want this property from one sample point only: `POINT/NAME`."""
        endings = (f"/{name_key(text)}", f"/{name_key(without_unit(text))}")
        return any(key.endswith(endings) for key in self._mapped)

    def spellings(self) -> list[str]:
        return [*self._loose, *self._mapped, *map(name_key, self.roles.values())]

    def near_miss(self, text: str) -> str:
        """Empty, or a remark to put after an unknown name."""
        if tidy(text) in self._exact:
            return ""
        key = name_key(text)
        # The search is slow, and nobody reads more remarks than this.
        if key not in self._misses and len(self._misses) < 100:
            near = get_close_matches(key[:200], self._loose, n=1, cutoff=0.75)
            near = near or [known for known in self._loose if key.startswith(f"{known} ")]
            self._misses[key] = f" (did you mean {shown(self._loose[near[0]][0])}?)" if near else ""
        return self._misses.get(key, "")

    def nothing_matches(self, origin: str, found: Iterable[str]) -> InputError:
        found = [text for text in found if text.strip()]
        hint = next((f" {shown(t)}{miss}" for t in found[:50] if (miss := self.near_miss(t))), "")
        wanted = f"; wanted: {listed(self.known)}" if self.known else ""
        return InputError(
            f"{origin}: no known {self.noun} in it. Found: {listed(found) or 'none'}{wanted}."
            f"{hint} Map names with {option('columns', 'OURS=THEIRS')}."
        )
