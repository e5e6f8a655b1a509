"""A stand-in for the ClickHouse Cloud API, over real HTTP on loopback.

It shares no code with `reconciler.cloud`, so that it can catch the client's mistakes. Where the
real behaviour is unknown it takes the less convenient side.
"""

from reconciler.sandbox.messages import ORGANIZATION_ID
from reconciler.sandbox.organization import KEY_ID, KEY_SECRET
from reconciler.sandbox.server import Sandbox

__all__ = ["KEY_ID", "KEY_SECRET", "ORGANIZATION_ID", "Sandbox"]
