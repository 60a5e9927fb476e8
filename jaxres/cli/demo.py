"""`jaxres demo`: the main job, on the bundled example."""

from jaxres import examples
from jaxres.cli import console
from jaxres.cli.diagnose import summarise


def command() -> None:
    """Diagnose the bundled log of a ship's fuel system."""
    from jaxres.diagnosis import diagnose
    from jaxres.loading import load
    from jaxres.tables import read_log

    console.say("Diagnosing half an hour of simulated readings from a ship's fuel system.")
    table = read_log(examples.DEMO_LOG)
    with console.progress_bar("diagnosing") as progress:
        result = diagnose(load(examples.DEMO_MODEL), table, progress=progress)
    summarise(result, table)
