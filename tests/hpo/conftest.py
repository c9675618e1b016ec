from pathlib import Path

import pandas as pd
import pytest
import yaml

ROOT = Path(__file__).parents[2]


@pytest.fixture
def search(metercast, fleet):
    class Search:
        data = metercast.save(fleet)
        output = Path("study")

        def flags(self, parameters, **sections):
            Path("space.yaml").write_text(yaml.safe_dump({"parameters": parameters, **sections}))
            return [
                "--data.path",
                self.data,
                "--data.lookback",
                24,
                "--space",
                "space.yaml",
                "--output",
                self.output,
            ]

        @property
        def trials(self):
            return pd.read_csv(self.output / "trials.csv")

    return Search()
