"""What the steps of one apply share."""

import threading
from typing import TYPE_CHECKING, NamedTuple

from reconciler.cloud.client import Cloud
from reconciler.cloud.endpoint import Endpoint
from reconciler.core.reporting import Reporter
from reconciler.destinations import Sites
from reconciler.execution.binder import Binder
from reconciler.execution.journal import Journal
from reconciler.model.keys import Live
from reconciler.planning.accounting import Ledger

if TYPE_CHECKING:
    from reconciler.execution.recovery import Lookout


class Run(NamedTuple):
    cloud: Cloud
    journal: Journal
    sites: Sites
    lookout: "Lookout"
    live: Live  # As the plan saw it.
    reporter: Reporter
    stop: threading.Event
    ledger: Ledger
    endpoint: Endpoint
    binder: Binder
