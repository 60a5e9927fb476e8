"""The sizes past which input is refused. They are listed for users in docs/limits.md."""

from jaxres.errors import InputError

NETWORK_LINKS = 200_000
TABLE_COLUMNS = 50_000
HYPOTHESES = 50_000
CALIBRATED = 4_000
WINDOW_ROWS = 100_000
HORIZON_STEPS = 100_000
NESTING_DEPTH = 100
GROUND_OPERATORS = 20_000
UNPACKED_BYTES = 2 * 2**30


def enforce(size: float, limit: int, what: str, source: object, remedy: str = "") -> None:
    """Refuse `size` of `what` (a plural noun) when it is past `limit`."""
    if size > limit:
        advice = f"; {remedy}" if remedy else ""
        raise InputError(f"{source}: {size:,.0f} {what} are past the limit of {limit:,}{advice}")
