"""`close` leaves what is in use when it runs out of time, and otherwise destroys everything."""

import threading

from reclaim import ShutdownTimeoutError
from reclaim._checks.context import Context, retire

_MOMENT = 0.05


def check_close(context: Context) -> None:
    audit = context.audit
    reclaimer = context.open_reclaimer(shutdown_timeout=_MOMENT)
    with audit.queue_gated():
        job = context.submit(reclaimer, context.queue(reclaimer))
        retire(job.used)
        context.destroy_what_is_due(reclaimer)
        try:
            reclaimer.close()
        except ShutdownTimeoutError:
            pass
        else:
            audit.fail("close returned while work was held")
            return
    context.wait_until(lambda: audit.is_reached(job.work.done), "the work did not complete")
    reclaimer.close()
    audit.expect_destroyed([*job.used, job.result.resource], "by a second close")

    reclaimer = context.open_reclaimer()
    with audit.queue_gated() as gate:
        job = context.submit(reclaimer, context.queue(reclaimer))  # Its objects are still live.
        opener = threading.Timer(_MOMENT, gate.open)
        opener.start()
        try:
            reclaimer.close()
        finally:
            opener.join()
    audit.expect_destroyed([*job.used, job.result.resource], "by close")
