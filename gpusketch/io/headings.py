"""What the words of a header say about its columns."""

from __future__ import annotations

import re

ID_WORDS = {
    *("", "id", "index", "idx", "name", "key", "row", "sample", "unnamed: 0", "no", "no."),
    *("#", "nr", "nr.", "rownames", "row.names", "row_names"),
}
LABEL_WORDS = {
    *("label", "labels", "class", "target", "cluster"),
    *("category", "group", "species", "digit"),
}
MAYBE_LABEL_WORDS = {"y", "outcome", "diagnosis", "type", "variety", "response", "split", "fold"}
WEIGHT_WORDS = {"weight", "value", "count", "rating", "score", "w"}
# Headings that decide what a file is are looked for among this many columns.
_FIRST_COLUMNS = 1000
_END = re.compile(
    r"(source|target|src|dst|dest|destination|from|to|head|tail|node|vertex|id(?=_?[12])"
    r"|user|item|movie)[ _]?(node)?[ _]?(id|[12ab])?"
)
_ROW = re.compile(
    r"(user|customer|reviewer|visitor|member|playlist|session|doc|document)[ _.-]?(id|idx)?"
)
_COLUMN = re.compile(
    r"(item|movie|film|product|book|isbn|asin|song|track|artist|anime|game|business|article|word"
    r"|term)[ _.-]?(id|idx)?"
)
_ID = re.compile(
    r"(?i:id|uuid|uid|.*[ _.-]id|id[ _.#-].*|.*[ _.-]no\.?|.*identifier|unnamed: 0(\.\d+)*)"
    r"|.*[a-z0-9](Id|ID)"
)
_MAYBE_ID = re.compile(
    r"(.*[ _.-])?(code|index|idx|key|nr\.?|fips|zip|isbn|phone|serial|accession|barcode)"
    r"|.*(#|zipcode|postcode|rownum)|(?!(atomic|mach|mass|reynolds)[ _.-]).+[ _.-](number|num)"
    r"|id\d+|row|subject|patient|participant|respondent|customer|user|sample|record|case|entrez"
)
_TIME_WORD = re.compile(r"(unix|date)?[ _]?(time[ _]?(stamp)?|date|ts|created[ _]?at)")
_CHROMOSOME_WORDS = {"chr", "chrom", "chromosome", "seqnames", "seqname", "contig"}
_GENE = re.compile(r"(gene|transcript|ensembl|entrez)[ _.-]?(id|name|symbol)?|target_id")
_LOCUS = re.compile(
    r"(chrom|gene|tx|transcript|eff|effective)?[ _.-]?"
    r"(start|end|stop|strand|length|width|pos|position|bp)"
)
# These name a row that sums up the others, or counts what was left out of them, as HTSeq's and
# STAR's do.
_SUMMARY = re.compile(
    r"(grand |sub)?totals?|sum|mean|average|median|std|__[a-z_]+"
    r"|n_(unmapped|multimapping|nofeature|ambiguous)"
)


def names_an_id(heading: str) -> bool:
    """Return whether a heading names an identifier, as "id", "order_no" and "CustomerID" do."""
    return bool(_ID.fullmatch(heading))


def may_name_an_id(word: str) -> bool:
    """Return whether a heading in lower case, such as "zip code" or "patient", often heads ids."""
    return bool(_MAYBE_ID.fullmatch(word))


def names_a_user(word: str) -> bool:
    """Return whether a heading in lower case names the rows of ratings, as "customer" does."""
    return bool(_ROW.fullmatch(word))


def names_a_time(word: str) -> bool:
    """Return whether a heading in lower case names time stamps. "time" may be a duration."""
    return bool(_TIME_WORD.fullmatch(word)) and word != "time"


def may_name_a_note(name: str) -> bool:
    """Return whether a row with this name may describe the columns, as "mean" or "class" does."""
    return bool(_SUMMARY.fullmatch(name.lower())) or name.lower() in LABEL_WORDS


def _words(header: list[str] | None) -> list[str]:
    return [cell.lower() for cell in (header or ())[:_FIRST_COLUMNS]]


def gene_annotations(header: list[str] | None) -> set[int]:
    """Return the columns of places and lengths, if the rows are genes or regions of a genome."""
    words = _words(header)
    chromosomes = {c for c, word in enumerate(words) if word in _CHROMOSOME_WORDS}
    if not chromosomes and not (words and _GENE.fullmatch(words[0])):
        return set()
    return chromosomes | {c for c, word in enumerate(words) if _LOCUS.fullmatch(word)}


def edge_ends(header: list[str] | None) -> list[int] | None:
    """Return the columns of an edge's source and target, or None if the header names none."""
    words = _words(header)
    ends = [c for c, word in enumerate(words) if _END.fullmatch(word)][:2]
    ends.sort(key=lambda c: words[c].startswith(("target", "to", "dst", "dest")))
    # "head" and "tail" name ends only in a knowledge graph's triples. In a wider table they may
    # be an animal's measurements.
    if len(ends) < 2 or (len(words) > 3 and {"head", "tail"} & {words[c] for c in ends}):
        return None
    return ends


def bipartite_ends(header: list[str] | None) -> list[int] | None:
    """Return the columns headed like a user and an item, in the file's order, or None."""
    words = _words(header)
    sides = [
        [c for c, word in enumerate(words) if side.fullmatch(word)] for side in (_ROW, _COLUMN)
    ]
    return sorted(side[0] for side in sides) if all(sides) else None
