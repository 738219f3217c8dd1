"""Writes a body to a client, and counts the memory that a slow client holds meanwhile."""

import asyncio

from tenure.cache.bodies import Body
from tenure.cache.budgets import Charge, Resources
from tenure.cache.exchange import Exchange
from tenure.rules.ranges import Span

SMALL_PIECE = 16 * 2**10
"""While memory is short, a client that has stopped reading holds no more than this."""

_FIRST_POLL, _LONGEST_POLL = 0.002, 0.5


async def send_span(exchange: Exchange, resources: Resources, body: Body, span: Span) -> bool:
    """Returns False if the body ended before the span did."""
    charge = Charge(resources.memory)
    offset = span.start
    try:
        while offset < span.stop:
            short = resources.memory_is_short()
            if short and exchange.backlog:
                await _wait_until_taken(exchange, body, charge)
            stop = min(span.stop, offset + SMALL_PIECE) if short else span.stop
            if not (data := await body.read(offset, stop)):
                return False
            offset += len(data)
            # Nobody sees this charge unless the write has to wait.
            charge.set(exchange.backlog + len(data) + body.held)
            await exchange.write(data)
            del data
            charge.set(exchange.backlog)
    finally:
        charge.set(0)
    return True


async def count_backlog(exchange: Exchange, resources: Resources) -> None:
    """Count a response that was written in one piece, until its client has taken it."""
    charge = Charge(resources.memory)
    charge.set(exchange.backlog)
    try:
        await exchange.drain()
    finally:
        charge.set(0)


async def _wait_until_taken(exchange: Exchange, body: Body, charge: Charge) -> None:
    """It polls, because a connection reports only when its backlog falls below 64 KiB."""
    await asyncio.sleep(0)  # The loop hands small writes to the kernel at the end of its turn.
    pause = _FIRST_POLL
    while backlog := exchange.backlog:
        body.shrink()
        charge.set(backlog + body.held)
        await asyncio.sleep(pause)
        await exchange.write(b"")  # It raises if the client has gone.
        pause = min(2 * pause, _LONGEST_POLL)
    charge.set(0)
