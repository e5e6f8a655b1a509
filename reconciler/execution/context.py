"""What the steps of one apply share."""

import threading
from typing import NamedTuple

from reconciler.cloud.client import Cloud
from reconciler.execution.journal import Journal
from reconciler.execution.lookout import Lookout
from reconciler.model.keys import Live
from reconciler.reporting import Reporter
from reconciler.secrets.sinks import Sinks


class Run(NamedTuple):
    cloud: Cloud
    journal: Journal
    sinks: Sinks
    lookout: Lookout
    live: Live  # As the plan saw it.
    reporter: Reporter
    stop: threading.Event
