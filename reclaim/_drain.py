"""Waits for all that was retired so far to go."""

from reclaim._core.ledger import Backlog
from reclaim._engine import Engine
from reclaim._outlook import Outlook
from reclaim._waiting import Steps


def drain_steps(engine: Engine, on_event_loop: bool) -> Steps:
    engine.refuse_reentry("drain")
    engine.ledger.check_working()
    backlog = Backlog(engine.ledger)
    outlook = Outlook(engine.ledger)
    while True:
        pause = engine.collect_slice(on_event_loop)
        if backlog.remaining:
            outlook.check()
        if (pause != 0 or backlog.remaining == 0) and outlook.is_exhausted(backlog):
            break
        yield outlook.until_next_look(pause)
    engine.ledger.settle()
    while engine.ledger.let_go(1000):
        yield 0
