from collections.abc import Callable, Mapping

from sympy import Expr

class AppliedUndef(Expr): ...

def UndefinedFunction(name: str, bases: tuple[type, ...], methods: Mapping[str, object]) -> Callable[..., Expr]: ...
