from typing import Self

from sympy import Expr

class Str(Expr):
    def __new__(cls, name: str) -> Self: ...
