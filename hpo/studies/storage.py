"""A study in its database: SQLite for one machine, PostgreSQL for many."""

import importlib.util
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import optuna
from optuna.storages import RDBStorage, RetryHeartbeatStaleTrialCallback
from sqlalchemy import URL, make_url
from sqlalchemy.exc import ArgumentError, DBAPIError, SQLAlchemyError

from metercast.datamodules.addresses import with_secrets
from metercast.datamodules.errors import InputError, hide_passwords
from metercast.hpo.spaces.identity import Identity, check_unchanged

FORMAT_VERSION = 1
MISSED_HEARTBEATS = 3
"""A trial's worker counts as dead after this many missed heartbeats."""
LONGEST_HEARTBEAT = 86_400
MOST_RETRIES = 3
DRIVERS = ("sqlite", "postgresql", "postgresql+psycopg")
PATIENCE_SECONDS = 30


@dataclass(frozen=True)
class Storage:
    url: URL = field(repr=False)
    study: str
    heartbeat: int

    @classmethod
    def choose(cls, given: str | None, study: str | None, output: Path, heartbeat: int) -> "Storage":
        if not 1 <= heartbeat <= LONGEST_HEARTBEAT:
            raise InputError(f"--heartbeat must be from 1 to {LONGEST_HEARTBEAT:,} seconds.")
        if given is None:
            url = URL.create("sqlite", database=str(output.absolute() / "study.db"))
            return cls(url, study or "study", heartbeat)
        return cls(_parse(given), study or output.resolve().name, heartbeat)

    @property
    def grace_seconds(self) -> int:
        return MISSED_HEARTBEATS * self.heartbeat

    def __str__(self) -> str:
        return hide_passwords(self.url.render_as_string(hide_password=True))

    @contextmanager
    def open(self, pruner: optuna.pruners.BasePruner | None = None) -> Iterator[optuna.Study]:
        """Open or create the study. A database's failure becomes an error without the password."""
        try:
            storage = self._connect()
            try:
                yield optuna.create_study(
                    storage=storage, study_name=self.study, pruner=pruner, load_if_exists=True
                )
            finally:
                storage.remove_session()
                storage.engine.dispose()
        except (SQLAlchemyError, optuna.exceptions.StorageInternalError) as error:
            cause = error if isinstance(error, SQLAlchemyError) else error.__cause__
            reason = " ".join(str(getattr(cause, "orig", cause)).split())[:200]
            remedy = "Check --storage and its server, then run the same command again."
            raise InputError(f"The study in {self} cannot be used ({reason}). {remedy}") from None

    def _connect(self, attempts: int = 3) -> RDBStorage:
        is_sqlite = self.url.get_backend_name() == "sqlite"
        timeout = {"timeout" if is_sqlite else "connect_timeout": PATIENCE_SECONDS}
        try:
            return RDBStorage(
                self.url.render_as_string(hide_password=False),
                engine_kwargs={"connect_args": timeout, "pool_pre_ping": not is_sqlite},
                heartbeat_interval=self.heartbeat,
                grace_period=self.grace_seconds,
                heartbeat_stale_trial_callback=RetryHeartbeatStaleTrialCallback(MOST_RETRIES),
            )
        except DBAPIError as error:
            # Machines that start together race to create the tables.
            if attempts > 1 and "already exists" in str(error):
                time.sleep(1)
                return self._connect(attempts - 1)
            raise


def check_identity(study: optuna.Study, identity: Identity) -> None:
    """Record what a new study's trials share, or hold a continued study to that, so that they compare."""
    stored = study.user_attrs.get("metercast")
    if stored is None and study.get_trials(deepcopy=False):
        raise InputError(f"The study '{study.study_name}' is not metercast's. Choose another with --study.")
    if stored and stored["format_version"] > FORMAT_VERSION:
        raise InputError(f"The study '{study.study_name}' comes from a newer metercast. Upgrade it.")
    if stored is None or not study.get_trials(deepcopy=False):
        study.set_user_attr("metercast", {"format_version": FORMAT_VERSION, "identity": identity})
    else:
        check_unchanged(stored["identity"], identity)


def _parse(text: str) -> URL:
    try:
        url = make_url(with_secrets(text).replace("postgres://", "postgresql://", 1))
    except (ArgumentError, ValueError):
        url = None
    if url is None or url.drivername not in DRIVERS or not url.database:
        raise InputError("--storage must be like postgresql://USER@HOST/DATABASE or sqlite:///FILE.")
    if url.drivername == "sqlite":
        return url
    if not importlib.util.find_spec("psycopg"):
        raise InputError('PostgreSQL is an extra. Install it in a checkout with: pip install ".[postgresql]"')
    return url.set(drivername="postgresql+psycopg")
