from .plant import Surrogate as Surrogate
from .recipes import Recipe as Recipe
from .storage import load as load
from .storage import save as save
from .training import Training as Training
from .training import train as train
