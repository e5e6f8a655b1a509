"""What the steps of one apply share."""

import threading
from collections.abc import Callable, Collection
from pathlib import Path
from typing import NamedTuple

from reconciler.cloud.client import Cloud
from reconciler.cloud.connection import Connection
from reconciler.core.reporting import Reporter
from reconciler.destinations import DeliveryContexts
from reconciler.execution.endpoint_writer import EndpointWriter
from reconciler.execution.journal import Journal
from reconciler.execution.key_search import KeySearch
from reconciler.model.keys import LiveOrganization
from reconciler.planning.ownership import DeliveryHistory


class Run(NamedTuple):
    cloud: Cloud
    journal: Journal
    contexts: DeliveryContexts
    search: KeySearch
    live: LiveOrganization  # As the plan saw it.
    reporter: Reporter
    stop: threading.Event
    deliveries: DeliveryHistory
    connection: Connection
    endpoints: EndpointWriter
    publish: Callable[[Collection[Path]], str | None]  # Returns what to merge, if anything.
