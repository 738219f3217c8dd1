"""Sets up Tenure's own log in the same way for every process."""

import logging


def start_logging(level: int = logging.INFO) -> None:
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("tenure").setLevel(level)
