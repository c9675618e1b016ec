"""Lists the wheel's packages. All lie under `metercast`, though the checkout has some at its top."""

from setuptools import find_packages, setup

MOVED = ["configs", "datamodules", "hpo", "lightning_modules", "strategies", "sweeps"]

setup(
    packages=[
        *find_packages(include=["metercast", "metercast.*"]),
        *(f"metercast.{folder}" for folder in MOVED),
        *(f"metercast.{folder}.{name}" for folder in MOVED for name in find_packages(folder)),
    ],
    package_dir={"metercast": "metercast"} | {f"metercast.{folder}": folder for folder in MOVED},
)
