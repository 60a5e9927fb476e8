"""The closed loop on NATS JetStream. Only `warming` imports JAX."""

from jaxres.errors import require

require("nats", "nats")
