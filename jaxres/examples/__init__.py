"""The bundled fuel system, its missions, and one simulated log."""

from pathlib import Path

FOLDER = Path(__file__).parent
MODELS = {"fuel": FOLDER / "fuel.toml"}
MISSIONS = {path.stem: path for path in sorted((FOLDER / "missions").glob("*.toml"))}
DEMO_MODEL = "fuel"
DEMO_LOG = FOLDER / "voyage.csv"
DEMO_MISSION = MISSIONS["linear-leak"]
