"""Neural Plants: a fast, differentiable stand-in for any other Plant."""
