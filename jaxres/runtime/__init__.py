"""The closed loop: messages, buses, the three services and a simulated plant.

Names are loaded on first use, so that a client that only needs the messages never loads JAX.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
