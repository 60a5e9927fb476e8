"""How a surrogate is made: its network, its samples and its training."""

from typing import Literal

from pydantic import Field

from jaxres.errors import InputError, suggest
from jaxres.schema import Spec


class Recipe(Spec):
    """The settings of a training run. Its defaults are the default recipe.

    Attributes:
        network: "gated" is residual blocks on learnt scalings of the inputs; "tanh" is plain.
        width, depth: the size and the number of blocks or hidden layers.
        samples: how many cases the plant solves to be learnt. Held-out ones come on top.
        sampling: "mixed" adds shut valves, single faults and near-nominal operation to "uniform".
        derivatives: how many of the samples also get a derivative, in a random direction.
        loss: "robust" favours precise sensors and tempers outliers; "squared" does neither.
        optimiser: "soap" has a learning rate that warms up and decays; "adam" a constant one.

    >>> from surrogates import Recipe
    >>> Recipe.preset("paper", steps=1000).width
    300
    """

    network: Literal["gated", "tanh"] = "gated"
    width: int = Field(48, ge=1, le=1024)
    depth: int = Field(4, ge=1, le=16)
    samples: int = Field(1_000_000, ge=100, le=50_000_000)
    sampling: Literal["mixed", "uniform"] = "mixed"
    derivatives: int = Field(100_000, ge=0)
    loss: Literal["robust", "squared"] = "robust"
    optimiser: Literal["soap", "adam"] = "soap"
    learning_rate: float = Field(0.01, gt=0)
    batch: int = Field(1024, ge=1, le=65_536)
    steps: int = Field(70_000, ge=1, le=10_000_000)

    @classmethod
    def preset(cls, name: str, **changes: float | str) -> "Recipe":
        """The recipe called "default" or "paper", with some settings changed."""
        if name not in _PRESETS:
            raise InputError(f"there is no preset {name!r}{suggest(name, _PRESETS)}")
        return cls(**(_PRESETS[name].model_dump() | changes))


_PRESETS = {
    "default": Recipe(),
    # The paper gives no batch size and no length of training. These make 40 passes.
    "paper": Recipe(
        network="tanh",
        width=300,
        depth=2,
        samples=567_205,
        sampling="uniform",
        derivatives=0,
        loss="squared",
        optimiser="adam",
        learning_rate=0.001,
        batch=512,
        steps=44_320,
    ),
}
