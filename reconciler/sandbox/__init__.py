"""A stand-in for the ClickHouse Cloud API, served over real HTTP on loopback.

The sandbox shares no code with the client in `reconciler.cloud`, so that it can catch the client's
mistakes. Where the real API's behaviour is unknown, the sandbox takes the less convenient side.
"""

from reconciler.sandbox.credentials import KEY_ID, KEY_SECRET
from reconciler.sandbox.messages import ORGANIZATION_ID
from reconciler.sandbox.server import Sandbox

__all__ = ["KEY_ID", "KEY_SECRET", "ORGANIZATION_ID", "Sandbox"]
