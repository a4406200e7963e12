"""Reads the equations of `report.tex` as a referee would, from the printed LaTeX alone."""

import re
from typing import NamedTuple

_TOKEN = re.compile(r"\\[A-Za-z]+|\\.|\d+(?:\.\d+)?|\s+|.")
_FONTS = ("mathrm", "mathit", "mathcal", "mathsf", "textrm", "textit", "bar", "hat", "check", "breve")
_CLOSING = {"(": ")", "[": "]", r"\{": r"\}", "{": "}"}
_CONVOLUTIONS = (r"\ast", r"\copyright", r"\circledS")
_ENDS = ("", "+", "-", ",", "=", r"\d", *_CLOSING.values())
# What only spaces, aligns or numbers a formula.
_LAYOUT = (
    (r"\\label\{[^}]*\}|\\notag|\\(?:begin|end)\{aligned\}(?:\[b\])?|&|\\quad \{\}", " "),
    (r"\\mathbin\{(\\\w+)\}", r"\1 "),
    (r"\\!|\\left|\\right|\\big[lr]", ""),
    (r"\\frac\{(?:\\partial|\\mathrm\{d\})\}\{(?:\\partial|\\mathrm\{d\}) (\w)\}", r"\\partial_{\1}"),
    (r"\\mathrm\{d\}", r" \\d "),
    (r"\\,|\\cdot|\\times|\\\\", " "),
)


class Name(NamedTuple):
    """A symbol without its arguments."""

    letter: str
    subscript: str = ""
    superscript: str = ""
    stars: int = 0
    primes: int = 0

    @property
    def plain(self):
        return self._replace(stars=0, primes=0)


class Parser:
    """Turns LaTeX into a tree of tuples, each of which begins with its kind."""

    def __init__(self, latex):
        for pattern, replacement in _LAYOUT:
            latex = re.sub(pattern, replacement, latex)
        self.tokens = _TOKEN.findall(latex)[::-1]

    def peek(self):
        while self.tokens and self.tokens[-1].isspace():
            self.tokens.pop()
        return self.tokens[-1] if self.tokens else ""

    def take(self):
        token = self.peek()
        del self.tokens[-1:]
        return token

    def adjacent(self):
        return self.tokens[-1] if self.tokens else ""

    def raw(self):
        """Return the text of the next token or group."""
        if self.peek() != "{":
            return self.take()
        text, depth = "", 0
        while True:
            token = self.tokens.pop()
            text, depth = text + token, depth + (token == "{") - (token == "}")
            if not depth:
                return text[1:-1]

    def sum(self):
        terms = []
        while not terms or self.peek() in ("+", "-"):
            sign = -1 if self.peek() in ("+", "-") and self.take() == "-" else 1
            terms.append((sign, self.product()))
        return terms[0][1] if [x for x, _ in terms] == [1] else ("sum", terms)

    def product(self):
        tree = self.power()
        while self.peek() not in _ENDS:
            operator = self.take() if self.peek() in ("/", *_CONVOLUTIONS) else "*"
            tree = (operator, tree, self.power())
        return tree

    def power(self):
        tree = self.atom()
        if self.adjacent() == "^":
            self.take()
            return ("^", tree, parsed(self.raw()))
        return tree

    def atom(self):
        token = self.take()
        if token in _CLOSING:
            tree = self.sum()
            assert self.take() == _CLOSING[token]
            return tree
        if token[0].isdigit():
            return ("number", float(token))
        if token == r"\frac":
            return ("/", parsed(self.raw()), parsed(self.raw()))
        if token == r"\sqrt":
            return ("^", parsed(self.raw()), ("number", 0.5))
        if token == r"\int":
            _, _, _, high = self.take(), self.raw(), self.take(), self.raw()
            integrand = self.product()
            assert self.take() == r"\d"
            return ("integral", integrand, self.take(), None if high == r"\infty" else parsed(high))
        letter = f"{token}{{{self.raw()}}}" if token[1:] in _FONTS else token
        if letter in (r"\mathrm{e}", r"\exp"):
            return ("exp", parsed(self.raw()) if self.adjacent() == "^" and self.take() else self.atom())
        return self.symbol(letter)

    def symbol(self, letter):
        scripts = {"_": "", "^": ""}
        primes = 0
        while self.adjacent() in ("_", "^", "'"):
            mark = self.take()
            if mark == "'":
                primes += 1
            else:
                scripts[mark] = self.raw().replace(" ", "")
        # A duration that has not begun is as good as new, and a high derivative has its order after the star.
        scripts["_"] = scripts["_"].replace("{:}0", "")
        raised = re.sub(r"\*\((\d+)\)", lambda order: "*" + r"\prime" * int(order[1]), scripts["^"])
        exponent = raised if raised.isdigit() else ""
        label = re.sub(r"\*|\\prime", "", "" if exponent else raised)
        name = Name(letter, scripts["_"], label, raised.count("*"), primes + raised.count("prime"))
        arguments = []
        if self.adjacent() == "(":
            while self.take() != ")":
                arguments.append(self.sum())
        tree = ("name", name, tuple(arguments))
        return ("^", tree, parsed(exponent)) if exponent else tree


def parsed(latex):
    parser = Parser(latex)
    tree = parser.sum()
    assert not parser.peek(), latex
    return tree


def name_of(latex):
    return parsed(latex)[1]


def equations_in(text):
    """Yield the sides of each displayed equation, as LaTeX. One for several states is given for each."""
    for display in re.findall(r"\\begin\{gather\}\n(.*?)\\end\{gather\}", text, re.DOTALL):
        for row in display.splitlines():
            row = re.sub(r"^\\derivefit\{(.*)\} (\\label|\\notag)", r"\1 \2", row)
            row = re.sub(r"[.,] *(?:\\end\{aligned\} )?(?:\\label.*|\\notag.*)$", "", row)
            for equation in row.split(r", \qquad "):
                equation = equation.partition(r"\quad \text{if }")[0]
                equation, _, indices = equation.partition(r", \quad j = ")
                for index in indices.split(", "):
                    yield re.split(r"=|\\approx", equation.replace("_{j}", f"_{{{index}}}") if index else equation)


def free_terms_in(text):
    """Return the table of free terms: for the heading of each column, the cell of each state's index."""
    columns = {}
    for table in re.findall(r"\\toprule\n(\$i\$ &.*?)\\bottomrule", text, re.DOTALL):
        head, *rows = (re.findall(r"\$(.*?)\$", line) for line in table.replace("\\midrule\n", "").splitlines())
        for k, heading in enumerate(head[1:], 1):
            columns[heading] = {row[0].replace("{:}0", ""): row[k] for row in rows}
    return columns
