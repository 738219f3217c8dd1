"""`promtool test rules`, on series given as a mapping."""

import json
import subprocess

from tests.deploy.files import DEPLOY
from tests.support.programs import require


def check_rules(folder, series, **checks):
    """Return "SUCCESS", or what promtool printed. A series has a value each minute."""
    inputs = [{"series": name, "values": str(values)} for name, values in series.items()]
    file = folder / "test.yml"
    rules = [str(DEPLOY / "prometheus/alerts.yml")]
    test = {"interval": "1m", "input_series": inputs, **checks}
    file.write_text(json.dumps({"rule_files": rules, "tests": [test]}))
    done = subprocess.run(
        [require("promtool"), "test", "rules", file], capture_output=True, text=True
    )
    return "SUCCESS" if done.returncode == 0 else done.stdout + done.stderr
