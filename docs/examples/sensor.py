"""Feeds a CSV log to the services with nothing but a NATS client: no jaxres is needed.

    python sensor.py nats://127.0.0.1:4222 ferry log.csv [AUTHORITY.pem]

The log has `time`, controls named pump_* and valve_*, and sensors.
"""

import asyncio
import csv
import json
import os
import ssl
import sys
import uuid
from pathlib import Path

import nats

ROWS = 10
CONTROLS = ("pump_", "valve_")


def readings(vessel, window, rows):
    """One message, as in schemas/readings.json. An empty cell is a null reading."""
    columns = {name: [float(row[name]) if row[name] else None for row in rows] for name in rows[0]}
    time = columns.pop("time")
    return {
        "vessel": vessel,
        "window": window,
        "time": time,
        "controls": {name: each for name, each in columns.items() if name.startswith(CONTROLS)},
        "sensors": {name: each for name, each in columns.items() if not name.startswith(CONTROLS)},
    }


async def main(url, vessel, log, authority=None):
    rows = list(csv.DictReader(Path(log).read_text().splitlines()))
    client = await nats.connect(
        url,
        user=os.environ.get("NATS_USER"),
        password=os.environ.get("NATS_PASSWORD"),
        tls=ssl.create_default_context(cafile=authority) if authority else None,
        inbox_prefix=f"_INBOX.vessel.{vessel}",  # where server.conf lets this vessel get replies
    )
    voyage = uuid.uuid4().hex  # new each time that the windows are counted from 0
    for window, first in enumerate(range(0, len(rows), ROWS)):
        message = json.dumps(readings(vessel, window, rows[first : first + ROWS]))
        # This returns once the server has stored it. If it fails, sending it again is harmless.
        await client.jetstream().publish(f"jaxres.readings.{vessel}.{voyage}", message.encode())
    await client.close()
    print(f"jaxres.diagnosis.{vessel}.{voyage}")


asyncio.run(main(*sys.argv[1:]))
