from .export import export_fmu as export_fmu
from .export import export_modelica as export_modelica
from .export import fmu_plant as fmu_plant
from .plant import FmuPlant as FmuPlant
from .validation import Validation as Validation
from .validation import validate as validate
