"""One reused instance of an FMU, run through FMPy in the calling process. No JAX is imported."""

import ctypes
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import fmpy
import numpy as np
from fmpy.fmi1 import FMICallException
from fmpy.model_description import ModelVariable

_REALS = ("Real", "Float64")
_DISCARD = 2
_STEPS = 100
_EVENT_ITERATIONS = 1000
_INTEGRATION_TOLERANCE = 1e-9
# Finite differences, as a share of an input's range. An integrator's error needs the longer step.
_STEP_AT_REST, _STEP_IN_TIME = 1e-6, 1e-4


@dataclass(frozen=True)
class Setup:
    """An unpacked FMU, with the variables to set and to read. It can be sent to a process."""

    folder: str
    inputs: Sequence[str]
    ranges: Sequence[tuple[float, float]]
    outputs: Sequence[str]
    parameters: Sequence[tuple[str, float]]
    co_simulation: bool
    settling_time: float
    step: float | None


class CaseFailed(Exception):
    """The FMU reported an error."""


class NoSolution(CaseFailed):
    """The FMU could not solve its equations, or gave values that are not finite."""


def _provides_derivatives(setup: Setup) -> bool:
    # FMI 3 spells the attribute in the plural, and FMPy reads only FMI 2's singular.
    root = ElementTree.parse(Path(setup.folder, "modelDescription.xml")).getroot()
    interfaces = root.findall("CoSimulation" if setup.co_simulation else "ModelExchange")
    spellings = ("providesDirectionalDerivative", "providesDirectionalDerivatives")
    return any(entry.get(key) in ("true", "1") for entry in interfaces for key in spellings)


class Evaluator:
    """`evaluator(inputs)` gives the sensors of one case; inputs are the controls, then the faults.

    A case that fails raises `CaseFailed`, and the next one gets a new instance. Nothing guards
    against a crash or a hang, and one evaluator serves one thread.
    """

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._description = description = fmpy.read_model_description(setup.folder, validate=False)
        named = {variable.name: variable for variable in description.modelVariables}
        self._inputs = [named[name] for name in setup.inputs]
        self._outputs = [named[name] for name in setup.outputs]
        self._parameters = [(named[name], value) for name, value in setup.parameters]
        self._is_fmi2 = description.fmiVersion == "2.0"
        self._low, self._high = np.array(setup.ranges, dtype=float).reshape(-1, 2).T
        self._smooth = np.array([v.type in (*_REALS, "Float32") for v in self._inputs], dtype=bool)

        algebraic = (
            not (setup.settling_time or description.numberOfContinuousStates)
            and all(v.causality == "input" and v.variability == "continuous" for v in self._inputs)
            and all(v.type in _REALS for v in self._inputs + self._outputs)
        )
        # With no memory of any kind, a case is one set and one get.
        self._direct = algebraic and not (
            setup.co_simulation or description.numberOfEventIndicators
        )
        self._direct &= all(v.variability != "discrete" for v in self._outputs)
        self._has_derivatives = (
            algebraic
            and _provides_derivatives(setup)
            and all(v.causality == "output" for v in self._outputs)
        )
        self._input_references, self._output_references = (
            (ctypes.c_uint32 * len(group))(*(variable.valueReference for variable in group))
            for group in (self._inputs, self._outputs)
        )
        self._sent = (ctypes.c_double * len(self._inputs))()
        self._received = (ctypes.c_double * len(self._outputs))()
        self._sent_view = np.ctypeslib.as_array(self._sent)
        self._received_view = np.ctypeslib.as_array(self._received)
        self._fmu: Any = None
        self._instantiate()

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        return self._guarded(self._evaluate, inputs)

    def derivative(self, inputs: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """How the sensors change along `direction`: by the FMU itself, or by one difference."""
        if self._has_derivatives:
            return self._guarded(self._ask_derivative, inputs, direction)
        direction = direction * self._smooth
        spans = np.where(self._high > self._low, self._high - self._low, 1.0)
        longest = np.max(np.abs(direction) / spans, initial=0.0)
        if not longest:
            return np.zeros(len(self._outputs))
        coarse = self._setup.settling_time or any(
            v.type == "Float32" for v in self._inputs + self._outputs
        )
        step = (_STEP_IN_TIME if coarse else _STEP_AT_REST) / longest
        # A central difference, shifted where it would leave an input's range.
        half = np.abs(direction) * step / 2
        inside = (inputs >= self._low) & (inputs <= self._high) & (self._high > self._low)
        centre = np.where(inside, np.clip(inputs, self._low + half, self._high - half), inputs)
        ahead, behind = centre + direction * step / 2, centre - direction * step / 2
        ahead, behind = (
            np.where(inside, np.clip(end, self._low, self._high), end) for end in (ahead, behind)
        )
        return (self(ahead) - self(behind)) / step

    def _guarded(self, work: Callable[..., np.ndarray], *arguments: np.ndarray) -> np.ndarray:
        try:
            values = work(*arguments)
        except Exception as error:  # FMPy and its integrator raise plain exceptions
            self._spoilt = True
            discarded = isinstance(error, FMICallException) and error.status == _DISCARD
            raise (NoSolution if discarded else CaseFailed)(str(error)) from None
        if not math.isfinite(sum(values.tolist())):
            self._spoilt = True  # its solver may start the next case from NaN
            raise NoSolution("the FMU gave a value that is not finite")
        return values

    def _instantiate(self) -> None:
        if self._fmu is not None:
            free = self._fmu.fmi2FreeInstance if self._is_fmi2 else self._fmu.fmi3FreeInstance
            free(self._fmu.component)
            self._fmu = None
        kind = "CoSimulation" if self._setup.co_simulation else "ModelExchange"
        self._fmu = fmpy.instantiate_fmu(
            self._setup.folder, self._description, kind, logger=lambda *message: None
        )
        self._used = self._spoilt = False

    def _evaluate(self, inputs: np.ndarray) -> np.ndarray:
        if self._spoilt:
            self._instantiate()
        if self._direct:
            if not self._used:
                self._initialize(inputs)
            return self._exchange(inputs)
        if self._used:
            self._fmu.reset()
        if self._setup.settling_time and not self._setup.co_simulation:
            return self._integrate(inputs)
        self._initialize(inputs)
        if self._setup.settling_time:
            self._step_through()
        read = [self._access("get", v)([v.valueReference])[0] for v in self._outputs]
        return np.array(read, dtype=float)

    def _exchange(self, inputs: np.ndarray) -> np.ndarray:
        """Set and get through buffers that are made once, which saves most of FMPy's overhead."""
        fmu, sent, received = self._fmu, len(self._sent), len(self._received)
        self._sent_view[:] = inputs
        if self._is_fmi2:
            fmu.fmi2SetReal(fmu.component, self._input_references, sent, self._sent)
            fmu.fmi2GetReal(fmu.component, self._output_references, received, self._received)
        else:
            fmu.fmi3SetFloat64(fmu.component, self._input_references, sent, self._sent, sent)
            fmu.fmi3GetFloat64(
                fmu.component, self._output_references, received, self._received, received
            )
        return self._received_view.copy()

    def _ask_derivative(self, inputs: np.ndarray, direction: np.ndarray) -> np.ndarray:
        self._evaluate(inputs)
        moving = np.flatnonzero(direction).tolist()
        knowns = [self._input_references[index] for index in moving]
        unknowns, seed = list(self._output_references), direction[moving].tolist()
        return np.array(self._fmu.getDirectionalDerivative(unknowns, knowns, seed))

    def _access(self, verb: str, variable: ModelVariable) -> Callable[..., Any]:
        whole = "Integer" if self._is_fmi2 else "Int64"
        return getattr(self._fmu, verb + variable.type.replace("Enumeration", whole))

    def _settings(self, inputs: np.ndarray) -> list[tuple[ModelVariable, float]]:
        pairs = [*self._parameters, *zip(self._inputs, inputs.tolist(), strict=True)]
        return [(v, x if v.type in (*_REALS, "Float32") else round(x)) for v, x in pairs]

    def _initialize(self, inputs: np.ndarray) -> None:
        fmu, settings, self._used = self._fmu, self._settings(inputs), True
        if self._is_fmi2:
            fmu.setupExperiment(startTime=0.0)
        for variable, value in settings:
            if variable.causality != "input":
                self._access("set", variable)([variable.valueReference], [value])
        fmu.enterInitializationMode()
        for variable, value in settings:
            if variable.causality == "input":
                self._access("set", variable)([variable.valueReference], [value])
        fmu.exitInitializationMode()
        if not self._setup.co_simulation:
            update = fmu.newDiscreteStates if self._is_fmi2 else fmu.updateDiscreteStates
            if all(update()[0] for _ in range(_EVENT_ITERATIONS)):
                raise CaseFailed("the FMU's events do not come to rest")
            fmu.enterContinuousTimeMode()

    def _steps(self) -> tuple[int, float]:
        """How many equal steps lead to the settling time, and their length."""
        duration, experiment = self._setup.settling_time, self._description.defaultExperiment
        step = self._setup.step
        if step is None and self._setup.co_simulation and experiment and experiment.stepSize:
            step = float(experiment.stepSize)
        count = math.ceil(duration / step * (1 - 1e-12)) if step else _STEPS
        return count, duration / count

    def _step_through(self) -> None:
        count, step = self._steps()
        for index in range(count):
            outcome = self._fmu.doStep(index * step, step)
            if not self._is_fmi2 and outcome[1]:
                raise CaseFailed("the FMU stopped before the settling time")

    def _integrate(self, inputs: np.ndarray) -> np.ndarray:
        self._used = True
        step = self._steps()[1]
        last = fmpy.simulate_fmu(
            self._setup.folder,
            fmi_type="ModelExchange",
            model_description=self._description,
            fmu_instance=self._fmu,
            start_time=0.0,
            stop_time=self._setup.settling_time,
            output_interval=step,
            relative_tolerance=_INTEGRATION_TOLERANCE,
            start_values={variable.name: value for variable, value in self._settings(inputs)},
            output=list(dict.fromkeys(self._setup.outputs)),
            record_events=False,
        )[-1]
        if last["time"] < self._setup.settling_time - step / 2:
            raise CaseFailed("the FMU stopped before the settling time")
        return np.array([last[name] for name in self._setup.outputs], dtype=float)
