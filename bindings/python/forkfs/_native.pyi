__all__ = ["VERSION", "run"]

VERSION: str

def run(request: str, may_wait: bool, /) -> str: ...
