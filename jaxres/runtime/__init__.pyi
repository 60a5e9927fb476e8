from .loop import run as run
from .record import Run as Run
