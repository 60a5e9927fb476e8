"""Where a task's variables lie in the search's states, which pack many atoms into one float."""

import numpy as np

from jaxres.planning.pddl.program import size_class
from jaxres.planning.pddl.task import Task

ATOMS_A_WORD = 31  # so that a word is an int32, to which every vector unit can convert a float
_LEAST_SIZE = 16


class Layout:
    """Numbers keep their places, at the front. Words of atoms fill the state from its far end.

    Variable `at` of the task lies in `places[at]`, as the bit `masks[at]` if that is not 0. The
    last `tail` of a state's `size` places hold every word.
    """

    def __init__(self, task: Task) -> None:
        atoms = [at for at, leaf in enumerate(task.leaves) if leaf.op == "atom"]
        # An atom that tells no two states apart must not share a word with one that does.
        kinds = [[at for at in atoms if (at in task.relevant) == kind] for kind in (True, False)]
        words = [
            kind[first : first + ATOMS_A_WORD]
            for kind in kinds
            for first in range(0, len(kind), ATOMS_A_WORD)
        ]
        self.size = size_class(len(task.leaves) - len(atoms) + len(words), _LEAST_SIZE)
        self.tail = size_class(len(words), _LEAST_SIZE)
        self.places, self.masks = list(range(len(task.leaves))), [0] * len(task.leaves)
        for number, word in enumerate(words):
            for bit, at in enumerate(word):
                self.places[at], self.masks[at] = self.size - 1 - number, 1 << bit

    def packed(self, values: np.ndarray) -> np.ndarray:
        """The search's form of a task's state."""
        return np.bincount(self.places, values * np.maximum(self.masks, 1), self.size)

    def holding(self, variables: set[int]) -> np.ndarray:
        """Whether each place holds one of these variables."""
        return np.isin(np.arange(self.size), [self.places[at] for at in variables])
