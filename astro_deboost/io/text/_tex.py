"""TeX markup in a cell or a heading, as plain text."""

import re

_GROUP = r"\{(?:[^{}]|\{(?:[^{}]|\{[^{}]*+\})*+\})*+\}"
_OPTION = r"(?:\[[^\[\]]*+\])?"
_INVISIBLE = re.compile(
    rf"\\(?:rule|multirow\*?|textcolor|raisebox|parbox){_OPTION}{_GROUP}(?:{_GROUP}(?=\s*\{{))?"
    rf"|\\(?:[hv]?phantom|[hv]space\*?|label|footnote|(?:cell|row)?color|noalign){_OPTION}{_GROUP}"
    rf"|\\begin\{{tabular\}}{_OPTION}{_GROUP}|\\end\{{tabular\}}"
)
_STRUT = re.compile(rf"\\rule{_OPTION}{_GROUP}{_GROUP}")
_NOTE_MARK = re.compile(
    r"\\(?:tablenotemark|tablefootmark|footnotemark|tnote|tmark|textsuperscript)"
    r"\s*+[{\[]([^{}\[\]]*+)[}\]]"
)
_SUBSCRIPT = re.compile(rf"(?<!\\)_{_GROUP}")
_TOKEN = re.compile(r"\\([a-zA-Z]++)(\s*+)|\\(.)|[${}~]", re.DOTALL)
_SILENT = (
    "rm it bf sc sl tt sf em text textrm textit textbf textsc texttt textsf textnormal emph mathrm "
    "mathit mathbf mathsf boldmath boldsymbol bm bfseries itshape mbox hbox ensuremath left right "
    "colhead dcolhead nocolhead twocolhead makecell thead shortstack phn phd phs phm tiny small "
    "scriptsize footnotesize normalsize centering hfill hfil num object objectname llap rlap "
    "underline displaystyle scriptstyle relax"
)
# A command that is not listed keeps its name, so that no number is read from what it may change.
_COMMANDS = {
    command: meaning
    for commands, meaning in {
        _SILENT: "",
        "pm textpm": "\N{PLUS-MINUS SIGN}",
        "times cdot": "x",
        "lt le leq leqslant la lesssim lsim ltsim textless": "<",
        "gt ge geq geqslant ga gtrsim gsim gtsim textgreater": ">",
        "sim simeq approx": "~",
        "nodata dots ldots cdots textellipsis textemdash textendash": "...",
        "mu upmu umu textmu micro": "u",
        "micron": "um",
        "degr arcdeg": "deg",
        "farcs farcm fdg fs": ".",
        "dag dagger": "\N{DAGGER}",
        "ddag ddagger": "\N{DOUBLE DAGGER}",
        "ast star": "*",
        "textminus": "-",
        "quad qquad": " ",
    }.items()
    for command in commands.split()
}
_SIGNS = {"^circ": "deg", "^primeprime": "arcsec", "^prime": "arcmin"}


def plain(text: str) -> str:
    """``$6.0^{+1.2}_{-0.8}$\\tablenotemark{a}`` as ``6.0^+1.2_-0.8^(a)``."""
    if not re.search(r"[\\${]", text):
        return " ".join(text.split())
    text = _NOTE_MARK.sub(r"^(\1)", _INVISIBLE.sub("", _STRUT.sub("", text)))
    text = re.sub(rf"\\phm{_GROUP}", "", text)
    text = _SUBSCRIPT.sub(lambda match: re.sub(r"\\[,;: ]|[~ ]", "{}", match[0]), text)
    text = _TOKEN.sub(_meaning, text)
    for sign, word in _SIGNS.items():
        text = text.replace(sign, word)
    return " ".join(text.split())


def _meaning(token: re.Match[str]) -> str:
    command, space, escaped = token.groups()
    if command:
        return _COMMANDS.get(command, command + space)
    if escaped:
        return " " if escaped in ",;:\\" else "" if escaped in "!()/" else escaped
    return " " if token[0] == "~" else ""
