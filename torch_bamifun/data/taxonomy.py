"""Readable, distinct names for taxa."""

import hashlib
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

RANKS = dict(
    zip("dkpcofgs", ("domain", "kingdom", "phylum", "class", "order", "family", "genus", "species"), strict=True)
)
UNNAMED = re.compile(r"|unassigned|unclassified|unknown|na|none|(uncultured|unidentified|metagenome|gut_meta).*", re.I)
SHORT_ID = 12  # letters of an id that can stand beside a name as it is


def is_lineage(label: Any) -> bool:
    return isinstance(label, str) and bool(re.match(r"[a-zA-Z](_\d+)?__.*[;|]", label))


def taxon_name(lineage: str) -> str:
    """The finest rank that has a name: "Bacteroides uniformis", or "Lachnospiraceae (family)"."""
    named = []
    for part in re.split(r"[;|]", lineage):
        prefix, _, name = part.strip().rpartition("__")
        if not UNNAMED.fullmatch(name := re.sub(r"\(\d+\)$", "", name).strip()):  # mothur adds its confidence
            named.append((RANKS.get(prefix, ""), name.replace("_", " ")))
    if not named:
        return "Unassigned"
    (rank, name), above = named[-1], named[-2][1] if len(named) > 1 else ""
    if rank == "species":
        return name if above.strip("[]") in name or named[-2][0] != "genus" else f"{above} {name}"
    return name if rank in ("", "genus") else f"{name} ({rank})"


def _tag(feature: str, letters: int) -> str:
    """QIIME 2 names a sequence by its MD5 sum, so a tag is the start of that name whichever the table has."""
    if len(feature) <= SHORT_ID:
        return feature
    is_sum = re.fullmatch(r"[0-9a-f]{32}", feature)
    return (feature if is_sum else hashlib.md5(feature.encode(), usedforsecurity=False).hexdigest())[:letters]


def feature_names(features: Iterable[Any], lineages: Mapping[str, str]) -> dict[Any, str]:
    """For those that have a lineage, or are one. An id's name holds a tag, and is the same in any table."""
    features = list(features)
    for letters in (6, 12, 32):
        names = {own: f"{taxon_name(lineages[own])} [{_tag(own, letters)}]" for own in features if own in lineages}
        if len(set(names.values())) == len(names):
            break
    plain = {own: taxon_name(own) for own in features if own not in names and is_lineage(own)}
    counts = Counter([*plain.values(), *features])
    return names | {own: name if counts[name] == 1 else f"{name} [{_tag(own, 6)}]" for own, name in plain.items()}
